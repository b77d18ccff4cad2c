import numpy as np
import pandas as pd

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
        "cov_type='bias_reduced'",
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
