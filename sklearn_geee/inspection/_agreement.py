"""The test that a working correlation and independence give the same slopes."""

from sklearn.base import BaseEstimator

from sklearn_geee._estimators.unwrap import refit
from sklearn_geee._inference.agreement import AgreementTest, agreement, why_no_agreement
from sklearn_geee._input.roles import Arguments
from sklearn_geee._typing import Data


def agreement_test(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    sample_weight: Data = None,
    *,
    groups: Data = None,
    time: Data = None,
) -> AgreementTest:
    """Test that the slopes under the working correlation are those under independence.

    A rejection does not say which fit is wrong. Feedback from the response to a predictor, and
    effects within subjects that differ from those between them, bias the correlated fit. Dropout
    that depends on the response biases independence more.

    Parameters
    ----------
    estimator : estimator
        Any of this package's, or a wrapper of it. Its model is fitted anew, as a copy.
    X, y, sample_weight, groups, time
        As in `fit`.

    Returns
    -------
    AgreementTest

    Examples
    --------
    >>> from sklearn_geee import ExpectileGEERegressor
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(200, random_state=0)
    >>> model = ExpectileGEERegressor(0.8, correlation="ar1")
    >>> agreement_test(model, data.X, data.y, groups=data.groups).pvalue > 0.05
    True
    """
    fit = refit(estimator, Arguments(X, y, sample_weight, groups, time), "agreement_test")
    result = fit.model.result
    if (test := agreement(result, fit.model.reader.terms)) is None:
        raise ValueError(f"The fits cannot be compared: {why_no_agreement(result)}.")
    return test
