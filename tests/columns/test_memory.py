"""Every size that a user can set is refused before its memory is taken."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupShuffleSplit

from sklearn_geee import (
    ExpectileElasticNetCV,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
)
from sklearn_geee._columns import memory
from sklearn_geee._input.formula import _count_terms
from sklearn_geee.datasets import make_panel
from sklearn_geee.inspection import average_effects, average_predictions, cluster_bootstrap
from sklearn_geee.preprocessing import Lagged
from sklearn_geee.tables import regression_table

ROOM = 50e6
DATA = make_panel(1000, as_frame=True, random_state=0).frame


def model(formula="y ~ x1 + x2", **options):
    return ExpectileGEERegressor(
        formula=formula, group_column="subject", interval="wald", **options
    )


def levels(count):
    return np.linspace(0.2, 0.8, count)


def grid():
    return ExpectileGridRegressor(model(), levels(50)).fit(DATA[:400])


def long():
    return pd.DataFrame({"x1": np.zeros(200_000), "x2": 1.0})


FORMULAS = [
    "s(x2, k=4000)",
    "s(x2, k=300, by=time)",
    "bs(x2, df=10**9)",
    "bs(x2, degree=10**6)",
    "cr(x2, 20000)",
    "poly(x2, 10**7)",
    "hashed(time, levels=10**9)",
    "hashed(x1, 100):hashed(x2, 100)",
    "C(time, levels=range(10**10))",
    "bs(x2, df=50):bs(y, df=50)",
    "*".join(f"I(x2 + {k})" for k in range(30)),
]
CALLS = {formula[:30]: lambda f=formula: model(f"y ~ {f}").fit(DATA) for formula in FORMULAS} | {
    "taus": lambda: ExpectileGridRegressor(model(), range(10**10)).fit(DATA),
    "taus by columns": lambda: ExpectileGridRegressor(model(), levels(1000)).fit(DATA),
    "quantiles": lambda: ExpectileQuantileRegressor(model(), levels(1000)).fit(DATA),
    "times": lambda: model().fit(DATA).working_correlation(np.arange(20_000)),
    "taus by rows": lambda: grid().predict(long()),
    "differences": lambda: grid().predict_difference(long()[:20_000], DATA[:1]),
    "band": lambda: grid().predict_difference(DATA[:100], DATA[:1], interval="simultaneous"),
    "at": lambda: average_predictions(model(), DATA, at={"x2": range(10**10)}),
    "at by at": lambda: average_predictions(
        model(), DATA, at={"x1": levels(999), "x2": levels(999)}
    ),
    "at by groups": lambda: average_predictions(
        model(), DATA, at={"x2": levels(999)}, by="subject"
    ),
    "at by pairs": lambda: average_effects(
        model(), DATA, feature="x2", at={"x1": levels(99), "x2": levels(99)}, pairs=True
    ),
    "resamples": lambda: cluster_bootstrap(model(), DATA, n_resamples=10**9),
    "alphas": lambda: ExpectileElasticNetCV(model(), alphas=10**10).fit(DATA),
    "folds": lambda: ExpectileElasticNetCV(model(), cv=1000).fit(DATA),
    "splits": lambda: ExpectileElasticNetCV(model(), cv=GroupShuffleSplit(10**8)).fit(DATA),
    "lags": lambda: Lagged(
        "x2", lags=5000, group_column="subject", time_column="time"
    ).fit_transform(DATA),
    "subjects": lambda: make_panel(10**10),
    "decimals": lambda: regression_table(model().fit(DATA), decimals=10**9),
}


@pytest.mark.parametrize("name", CALLS)
def test_too_large_a_size_is_refused_within_the_room(name, monkeypatch):
    model().fit(DATA)  # so that the imports are not counted
    monkeypatch.setattr(memory, "_machine_memory", lambda: ROOM)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="GB of memory for"):
            CALLS[name]()
        assert tracemalloc.get_traced_memory()[1] < ROOM
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("text", ["a*b*c", "(a + b + c + d)^2", "(a + b):(c + d) + I(a*b)", "a/b"])
def test_the_terms_of_a_formula_are_counted_without_expanding_it(text):
    formulaic = pytest.importorskip("formulaic")
    tree = formulaic.parser.DefaultFormulaParser(include_intercept=False).get_ast(text)
    assert len(formulaic.Formula(f"0 + {text}")) <= _count_terms(tree, 0) <= 10


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports the memory in use")
def test_a_limit_on_the_process_allows_for_what_it_holds():
    script = (
        "import resource; from sklearn_geee._columns.memory import memory_limit\n"
        "held = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (held + 10**8,) * 2)\n"
        "assert 0.9e8 < memory_limit() < 1.1e8"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
