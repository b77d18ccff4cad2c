"""The threads follow the conventions of joblib, threadpoolctl and NumPy."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from joblib import cpu_count, parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_geee import CorrelationSelector, ExpectileGEERegressor
from sklearn_geee._core import blocks
from sklearn_geee._core.panel import count_threads


@pytest.fixture
def fit_calling(data, monkeypatch):
    """A fit of many blocks, whose variance function calls back from each."""
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 30)

    def fit(callback, wrap=lambda model: model, **params):
        def variance(mu):
            callback()
            return np.ones_like(mu)

        model = wrap(ExpectileGEERegressor(0.8, variance=variance, **params))
        return model.fit(data.X, data.y, groups=data.groups)

    return fit


def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


def test_none_follows_parallel_config(fit_calling):
    seen = set()
    fit_calling(lambda: seen.add(threading.get_ident()))
    assert seen == {threading.get_ident()}
    with parallel_config(backend="threading", n_jobs=2):
        fit_calling(lambda: seen.add(threading.get_ident()))
    assert len(seen) > 1


@pytest.mark.parametrize(
    "options", [{"n_jobs": 2}, {"wrap": lambda model: CorrelationSelector(model, n_jobs=2)}]
)
def test_the_callers_errstate_holds(fit_calling, options):
    seen = set()
    with np.errstate(under="call", call=lambda *_: None):
        fit_calling(lambda: seen.add(np.geterr()["under"]), **options)
    assert seen == {"call", "ignore"}  # the second where a step is on trial


def test_overlapping_fits_give_the_threads_of_blas_back(fit_calling):
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    before = blas_threads()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fit_calling, lambda: (first_in.set(), second_in.wait(10)))
        first_in.wait(10)
        second = pool.submit(fit_calling, lambda: (second_in.set(), first_out.wait(10)))
        first.result()
        first_out.set()
        second.result()
    assert blas_threads() == before


def test_another_thread_can_set_limits_after_a_fit(fit_calling):
    def limited():
        with threadpool_limits(2, "blas"):
            return blas_threads()

    fit_calling(lambda: None)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {2}


def test_a_worker_process_may_use_threads(monkeypatch):
    """A pool's workers are daemons, in which loky warns and allows only one job."""
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert count_threads(2, 100) == 2
    assert count_threads(-1, 10**6) == cpu_count()
    assert count_threads(None, 100) == 1
    with parallel_config(n_jobs=3, prefer="processes"):
        assert count_threads(None, 100) == 3
