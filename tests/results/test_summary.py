import numpy as np
import pandas as pd
import pytest

from sklearn_geee.datasets import make_panel
from tests.helpers import build, fit


def test_summary(data):
    model = fit(build("single"), data)
    text = str(model.summary())
    for expected in (
        f"ar1, alpha = {model.correlation_.alpha:.4g}",
        f"{len(data.y)}",
        f"80, of size {np.bincount(data.groups).min()} to 5",
        f"{np.mean(data.y < model.predict(data.X)):.1%} of responses",
        str(model.wald_test()),
    ):
        assert expected in text
    assert fit(build("single", tau=0.5), data).summary().notes == []
    assert (
        fit(build("single", cov_type="bias_reduced"), data).summary(interval="skew_corrected").notes
        == []
    )


def test_names_stay_text_in_html(data, kind):
    X = pd.DataFrame(data.X, columns=["<script>", "a & b", "$x$"]).assign(**{"<b>": 0.0})
    html = fit(build(kind), data, X=X).summary()._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "<b>" not in html


def test_a_penalised_fit_says_that_its_intervals_ignore_the_bias(data, kind):
    model = fit(build(kind, alpha=1.0), data)
    assert "shrinkage bias" in str(model.coef_table())
    assert "shrinkage bias" in " ".join(model.summary().notes)


@pytest.mark.parametrize("n_clusters", [60, 4000])
def test_the_effective_number_of_clusters(n_clusters):
    panel = make_panel(n_clusters, random_state=0)
    X = np.column_stack([panel.groups < 6, panel.X[:, 1]])
    model = fit(build("single", tau=0.5), panel, X=X)
    (table,) = model.summary().tables.values()
    design = np.column_stack([np.ones(len(X)), X])
    shares = pd.DataFrame(np.linalg.pinv(design).T ** 2).groupby(panel.groups).sum()
    expected = shares.sum() ** 2 / (shares**2).sum()
    assert np.allclose(table["effective_clusters"].clip(0, 1000), expected.clip(0, 1000), rtol=1e-3)
    assert 6 < table["effective_clusters"]["x0"] < 7.5
    assert "Few effective clusters support 'x0' (" in " ".join(model.summary().notes)
    assert model.summary(interval="skew_corrected").notes == []
    X[:, 0] = panel.groups < 2
    assert "can be trusted" in str(fit(model, panel, X=X).summary(interval="skew_corrected"))


@pytest.mark.parametrize("kind", ["single", "grid"])
def test_the_details_go_last_and_empty_rows_go(frame, kind):
    model = build(kind, formula="y ~ dose + I(0 * dose)", group_column="id").fit(frame)
    for text in (str(model.summary()), model.summary()._repr_html_()):
        places = [text.index(one) for one in ("Clusters", "Coefficients", "Notes", "CIC")]
        assert places == sorted(places)
        assert text.index("Converged") > text.index("Notes")
        assert text.count("I(0 * dose)") == 1
