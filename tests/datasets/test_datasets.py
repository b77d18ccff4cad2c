import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_geee import ExpectileGridRegressor
from sklearn_geee.datasets import _labor, fetch_labor_pain, make_panel
from tests.helpers import coefficients, fit

LAWS = {"normal": stats.norm(), "t3": stats.t(3), "chi2": stats.chi2(3)}


@pytest.mark.parametrize("errors", LAWS)
def test_make_panel_has_the_papers_law(errors):
    data = make_panel(20_000, errors=errors, gamma=0.3, rho=0.6, random_state=0)
    noise = (data.y - 0.7 - data.X @ [0.4, 1.2]) / (1 + 0.3 * data.X[:, 1])
    latent = stats.norm.ppf(LAWS[errors].cdf(noise)).reshape(-1, 4)
    assert stats.kstest(latent[:, 3], "norm").pvalue > 1e-3
    assert_allclose(np.corrcoef(latent.T)[0], 0.6 ** np.arange(4), atol=0.03)
    assert (np.ptp(data.X[:, 0].reshape(-1, 4), axis=1) == 0).all()

    grid = fit(ExpectileGridRegressor(taus=(0.1, 0.5, 0.9)), data)
    error = coefficients(grid) - [data.true_coef(tau) for tau in grid.taus_]
    assert_allclose(error.ravel() / np.sqrt(grid.covariance_.diagonal()), 0, atol=4)
    shift = data.true_coef(0.8)[0] - 0.7
    above, below = (
        LAWS[errors].expect(lambda e: abs(e - shift), **{side: shift}) for side in ("lb", "ub")
    )
    assert 0.8 * above == pytest.approx(0.2 * below, rel=1e-6)


def test_make_panel_unbalanced_frames_and_seeds():
    data = make_panel(300, balanced=False, as_frame=True, random_state=3)
    assert set(data.groups.value_counts()) == {3, 4, 5, 6, 7}
    assert data.time.equals(data.frame.groupby("subject").cumcount())
    assert_allclose(make_panel(300, balanced=False, random_state=3).y, data.y)
    with pytest.raises(ValueError, match="rho"):
        make_panel(rho=1)


def test_the_labor_data(labor):
    assert (len(labor), labor["subject"].nunique()) == (358, 83)
    assert sorted(set(labor["time"])) == [30, 60, 90, 120, 150, 180]


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server with a small file in the real one's format."""
    table = pd.DataFrame(
        {"subject": [1, 1], "pain": [0.0, 2.5], "treatment": [1, 1], "time": [30, 60]}
    )
    rdata.write_rda(tmp_path / "served.rda", {"labor": table})

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(200)
            self.end_headers()
            self.wfile.write(self.server.content)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content = (tmp_path / "served.rda").read_bytes()
        server.requests, server.table = 0, table
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_labor, "_URL", f"http://127.0.0.1:{server.server_port}/labor.rda")
        monkeypatch.setattr(_labor, "_SHA256", hashlib.sha256(server.content).hexdigest())
        yield server
        server.shutdown()


def test_it_downloads_once_into_the_cache(server, tmp_path, monkeypatch):
    home = tmp_path / "new" / "cache"
    pd.testing.assert_frame_equal(fetch_labor_pain(data_home=home).frame, server.table)
    monkeypatch.setenv("SKLEARN_GEEE_DATA", str(home))
    assert fetch_labor_pain(return_X_y=True)[1].tolist() == [0, 2.5]
    assert server.requests == 1
    assert [path.name for path in home.iterdir()] == ["labor.rda"]


def test_a_wrong_download_is_not_kept(server, tmp_path):
    server.content = server.content[:-1]
    with pytest.raises(OSError, match="checksum"):
        fetch_labor_pain(data_home=tmp_path)
    assert not (tmp_path / "labor.rda").exists()


def test_a_damaged_cache(server, tmp_path):
    (tmp_path / "labor.rda").write_bytes(b"damaged")
    with pytest.raises(OSError, match="Delete it"):
        fetch_labor_pain(data_home=tmp_path)


def test_offline(server, tmp_path):
    with pytest.raises(OSError, match="download_if_missing=True"):
        fetch_labor_pain(data_home=tmp_path, download_if_missing=False)
    server.shutdown()
    server.server_close()
    with pytest.raises(OSError, match=r"could not be downloaded.*copy it to"):
        fetch_labor_pain(data_home=tmp_path)
