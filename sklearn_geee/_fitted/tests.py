"""A fitted model's tests of hypotheses."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from sklearn_geee._checks import check_option
from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._inference import grid_tests
from sklearn_geee._inference.hypotheses import (
    Hypothesis,
    named_terms,
    read_contrast,
    read_value,
    zero_contrast,
)
from sklearn_geee._inference.terms import TermNames
from sklearn_geee._inference.wald import WaldTest, wald


def wald_test(
    model: FittedModel,
    hypothesis: Hypothesis | None = None,
    value: ArrayLike = 0.0,
    method: str = "trend",
) -> WaldTest:
    result = model.result
    check_option("method", method, ("trend", "all"))
    result.check_measured()
    terms, is_grid = model.reader.terms, len(result.expectiles) > 1
    if isinstance(hypothesis, Iterator):
        hypothesis = list(hypothesis)
    named = model.slopes if hypothesis is None else named_terms(hypothesis, terms)
    if named is None:
        contrast = read_contrast(
            () if hypothesis is None else hypothesis, terms, result.taus, result.shared
        )
    elif is_grid and method == "trend" and np.ndim(value) == 0:
        return grid_tests.level_and_trend(result, named, read_value(value, 1)[0])
    else:
        contrast = zero_contrast(named, (len(result.taus), len(terms.names)), result.shared)
    test = wald if named is not None and not is_grid else grid_tests.warned_wald
    return test(result, contrast, read_value(value, len(contrast)))


def equal_slopes(
    model: FittedModel, terms: TermNames | None = None, method: str = "trend"
) -> WaldTest:
    free = _free(model, terms, model.slopes)
    return grid_tests.heteroscedasticity(model.result, free, model.reader.names, method)


def symmetry(model: FittedModel, terms: TermNames | None, method: str) -> WaldTest:
    free = _free(model, terms, model.result.testable_terms())
    return grid_tests.symmetry(model.result, free, model.reader.names, method)


def _free(model: FittedModel, terms: TermNames | None, default: list[int]) -> list[int]:
    if terms is not None:
        return model.reader.terms.find(terms)
    return [term for term in default if term not in model.result.shared]
