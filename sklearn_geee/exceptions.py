"""The package's warning categories. Each can be filtered on its own."""

__all__ = ["DataWarning", "InferenceWarning", "MissingGroupsWarning", "SafeguardWarning"]


class DataWarning(UserWarning):
    """The data were probably not read as you intended, as when numbers are stored as text."""


class MissingGroupsWarning(UserWarning):
    """A working correlation was asked for, but `fit` got no groups of more than one row."""


class SafeguardWarning(UserWarning):
    """The solver limited the working correlation or held it fixed.

    That costs at most some precision, provided that each visit's expectile is right given the
    predictors at all visits. `inspection.agreement_test` checks this.
    """


class InferenceWarning(UserWarning):
    """The data cannot support an estimate, interval or test that was asked for."""
