"""The links g, with μ = g⁻¹(η). Derivatives are with respect to η, but written in terms of μ.

The families: a variance function ν(μ), its deviance, and the responses that it allows.
"""

import re
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import Protocol

import numpy as np
from scipy.special import expit, logit, xlogy

from sklearn_geee._checks import check_option, listed
from sklearn_geee._lazy import lazy
from sklearn_geee._typing import Array


class Link(Protocol):
    name: str
    bounds: tuple[float, float]  # μ lies strictly between

    def link(self, mu: Array) -> Array: ...

    def inverse(self, eta: Array) -> Array: ...

    def derivative(self, mu: Array) -> Array | None:
        """μ′, or None where it is 1."""

    def derivative_ratio(self, mu: Array) -> Array | float:
        """μ″ / μ′."""


class Identity:
    name, bounds = "identity", (-np.inf, np.inf)

    def link(self, mu: Array) -> Array:
        return mu

    def inverse(self, eta: Array) -> Array:
        return eta

    def derivative(self, mu: Array) -> None:
        return None

    def derivative_ratio(self, mu: Array) -> float:
        return 0.0


class Log:
    name, bounds = "log", (0.0, np.inf)

    def link(self, mu: Array) -> Array:
        return np.log(mu)

    def inverse(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(np.maximum(eta, -700))

    def derivative(self, mu: Array) -> Array:
        return mu

    def derivative_ratio(self, mu: Array) -> float:
        return 1.0


class Logit:
    name, bounds = "logit", (0.0, 1.0)

    def link(self, mu: Array) -> Array:
        return logit(mu)

    def inverse(self, eta: Array) -> Array:
        return expit(eta.clip(-700, 36))  # beyond that, μ would round to an edge

    def derivative(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def derivative_ratio(self, mu: Array) -> Array:
        return 1 - 2 * mu


LINKS: dict[str, Link] = {link.name: link for link in (Identity(), Log(), Logit())}


class Distribution(Protocol):
    @property
    def bounds(self) -> tuple[float, float]:
        """μ lies strictly between."""

    @property
    def usual_link(self) -> str: ...

    def std(self, mu: Array) -> Array | None:
        """√ν, or None where it is 1. NaN marks a μ that is out of bounds."""

    def log_std_derivative(self, mu: Array) -> Array | float:
        """The derivative of log √ν in μ."""

    def deviance(self, y: Array, mu: Array) -> Array:
        """Of each row."""

    def refuses(self, y: Array) -> tuple[Array, str]:
        """Which responses are out of range, and what the range is."""


class Gaussian:
    bounds, usual_link = (-np.inf, np.inf), "identity"

    def std(self, mu: Array) -> None:
        return None

    def log_std_derivative(self, mu: Array) -> float:
        return 0.0

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def refuses(self, y: Array) -> tuple[Array, str]:
        return np.zeros(len(y), dtype=bool), "any number"


@dataclass(frozen=True)
class Tweedie:
    """ν = μ^power: Poisson at 1, and gamma at 2."""

    power: float
    bounds, usual_link = (0.0, np.inf), "log"

    def std(self, mu: Array) -> Array:
        return np.where(mu > 0, mu, np.nan) ** (self.power / 2)

    def log_std_derivative(self, mu: Array) -> Array:
        return self.power / 2 / mu

    def deviance(self, y: Array, mu: Array) -> Array:
        p = self.power
        if p == 1:
            return 2 * (xlogy(y, y / mu) - y + mu)
        if p == 2:
            return 2 * (y / mu - np.log(y / mu) - 1)
        own = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (own - mu ** (1 - p) * (y / (1 - p) - mu / (2 - p)))

    def refuses(self, y: Array) -> tuple[Array, str]:
        if self.power < 2:
            return np.less(y, 0), "of zero or more"
        return np.less_equal(y, 0), "above zero; with zeros, use a Tweedie power such as family=1.5"


class Binomial:
    """ν = μ(1 − μ), for shares and bounded scores as well as for 0 and 1."""

    bounds, usual_link = (0.0, 1.0), "logit"

    def std(self, mu: Array) -> Array:
        return np.sqrt(np.where((mu > 0) & (mu < 1), mu * (1 - mu), np.nan))

    def log_std_derivative(self, mu: Array) -> Array:
        return (0.5 - mu) / (mu * (1 - mu))

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / (1 - mu)))

    def refuses(self, y: Array) -> tuple[Array, str]:
        return np.less(y, 0) | np.greater(y, 1), "from 0 to 1; divide a score by its maximum"


_BY_NAME: dict[str, Distribution] = {
    "gaussian": Gaussian(),
    "poisson": Tweedie(1.0),
    "gamma": Tweedie(2.0),
    "binomial": Binomial(),
}


@dataclass(frozen=True)
class Family:
    """A family with its link, under the names that the user gave."""

    name: str | float = "gaussian"
    link_name: str = "identity"

    @lazy
    def distribution(self) -> Distribution:
        return _BY_NAME[self.name] if isinstance(self.name, str) else Tweedie(self.name)

    @lazy
    def link(self) -> Link:
        return LINKS[self.link_name]

    @lazy
    def is_linear(self) -> bool:
        """Whether the equation is piecewise linear in the coefficients."""
        return self.name == "gaussian" and self.link_name == "identity"

    @property
    def bounds(self) -> tuple[float, float]:
        lows, highs = zip(self.distribution.bounds, self.link.bounds, strict=True)
        return max(lows), min(highs)

    def __str__(self) -> str:
        return self.name if isinstance(self.name, str) else f"Tweedie (power {self.name:g})"


_INSTEAD = {
    r"neg.*bin.*|nb\d?|nbinom\d?|quasi.?poisson": "'poisson': it already allows for overdispersion",
    r"quasi.?binomial|beta.*|logistic|bernoulli": "'binomial': it takes any response from 0 to 1",
    r"tweedie": "the power itself, as in family=1.5",
    r"inverse.?gaussian": "family=3, the Tweedie power that it has",
    r"normal": "'gaussian'",
    r"log.?normal": "'gamma', or 'gaussian' for the log of the response",
    r"multinomial|ordinal": "a model for categories: an expectile needs numbers",
}


def _refuse_other_families(name: object) -> None:
    for pattern, remedy in _INSTEAD.items():
        if re.fullmatch(pattern, str(name).lower()):
            known = listed(_BY_NAME)
            raise ValueError(f"family must be one of {known}; got {name!r}. Use {remedy}.")


def as_family(family: str | float, link: str) -> Family:
    """From an estimator's parameters."""
    if isinstance(family, Real) and not isinstance(family, bool):
        power = float(family)
        if not isfinite(power) or (power < 1 and power != 0):
            raise ValueError(f"A Tweedie power must be 0, or 1 or more; got family={family!r}.")
        family = power or "gaussian"
    else:
        _refuse_other_families(family)
        check_option("family", family, _BY_NAME, "a Tweedie power such as 1.5")
    if check_option("link", link, ("auto", *LINKS)) == "auto":
        link = Family(family).distribution.usual_link
    return Family(family, link)
