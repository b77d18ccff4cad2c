"""Which rows an average counts, and how much: those that the fit would, for everyone."""

from typing import NamedTuple

import numpy as np

from sklearn_geee._estimators.door import Found
from sklearn_geee._estimators.refit import training_data
from sklearn_geee._input.roles import Arguments
from sklearn_geee._panel.census import Census
from sklearn_geee._solver.dropout import weigh_for_dropout
from sklearn_geee._typing import Array
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import InferenceWarning


class Counted(NamedTuple):
    weights: Array  # zero for a row that is incomplete
    ids: dict[str, Array]  # the codes of the groups and subgroups, if those are given


def count_rows(found: Found, given: Arguments, what: str) -> Counted:
    model, reaching = found.model, found.reach(given)
    cases = model.read_as_in_fit(reaching)
    weights = cases.values.get("sample_weight", np.ones(len(cases.design)))
    if cases.usable is not None:
        weights = np.where(cases.usable, weights, 0.0)
    dropout = model.result.dropout
    if dropout is not None and dropout.highest > 1:
        weights = weights * _dropout_weights(found, given, what, cases.values, weights > 0)
    return Counted(
        weights,
        {role: cases.values[role] for role in ("groups", "subgroups") if role in cases.values},
    )


def _dropout_weights(
    found: Found, given: Arguments, what: str, values: dict[str, Array], is_used: Array
) -> Array:
    """By which those who stayed stand for those who left. They are estimated from these rows."""
    weights, fitted = np.ones(len(is_used)), found.model
    has_histories = "y" in values and "groups" in values
    if has_histories and len(np.unique(values["groups"][is_used])) < is_used.sum():
        dataset, model = training_data(found, given, what)
        if model.dropout and (dataset.reader.has_time or not fitted.reader.has_time):
            weigh_for_dropout(dataset.panel, Census(dataset.panel), model.dropout)
            layouts = [block.layout for block in dataset.panel.blocks]
            found_weights = [
                one.dropout_weights for one in layouts if one.dropout_weights is not None
            ]
            if found_weights:
                weights[dataset.in_memory()[0].order] = np.concatenate(found_weights)
            return weights
    # One row for each subject, or some made-up rows, need no weights.
    n_rows, n_subjects = is_used.sum(), fitted.result.n_clusters
    if n_rows > n_subjects or ("y" in values and 1 < n_rows < n_subjects):
        warn(
            "The fit is weighted for dropout, but these rows cannot be, so the figures describe "
            "only those who stayed. Give each subject's visits, with the response, groups and time "
            "as in fit, and pick rows out with by= or at=.",
            InferenceWarning,
        )
    return weights
