"""The warnings of the package, so that each kind can be filtered on its own."""

__all__ = ["InferenceWarning", "MissingGroupsWarning", "SafeguardWarning"]


class MissingGroupsWarning(UserWarning):
    """A working correlation was asked for, but no groups reached `fit`."""


class SafeguardWarning(UserWarning):
    """The solver limited the working correlation or held it fixed.

    The coefficients and their robust standard errors remain valid.
    """


class InferenceWarning(UserWarning):
    """The data cannot support something that was asked for."""
