"""The families: a link g, with μ = g⁻¹(η), and a distribution, with its variance function ν(μ).

Here μ is the expectile and η the linear predictor. As in quasi-likelihood (Wedderburn 1974), the
estimating equation takes only ν from a distribution. `as_family` reads an estimator's parameters.
All methods work element by element.
"""

import re
from dataclasses import dataclass
from math import isfinite
from numbers import Real

import numpy as np
from scipy.special import expit, logit, xlogy

from sklearn_geee._checks import check_option, listed
from sklearn_geee._lazy import lazy
from sklearn_geee._typing import Array

# Each key matches the names of a family that is not offered, and its value says what to use.
_ALTERNATIVES = {
    r"neg.*bin.*|nb\d?|nbinom\d?|quasi.?poisson": "'poisson': it already allows for overdispersion",
    r"quasi.?binomial|beta.*|logistic|bernoulli": "'binomial': it takes any response from 0 to 1",
    r"tweedie": "the Tweedie power itself, as in family=1.5",
    r"inverse.?gaussian": "family=3, the Tweedie power of the inverse Gaussian",
    r"normal": "'gaussian'",
    r"log.?normal": "'gamma', or 'gaussian' for the log of the response",
    r"multinomial|ordinal": "a model for categories, because an expectile needs a numeric response",
}


class Link:
    """A link function. This base class is the identity, and the others override all of it.

    The derivatives are with respect to η, but are written in terms of μ.
    """

    name = "identity"
    bounds = (-np.inf, np.inf)  # the open interval in which μ lies

    def link(self, mu: Array) -> Array:
        """Return η = g(μ)."""
        return mu

    def inverse(self, eta: Array) -> Array:
        """Return μ = g⁻¹(η)."""
        return eta

    def derivative(self, mu: Array) -> Array | None:
        """Return dμ/dη, or None if it is always 1, which saves the caller a product."""
        return None

    def derivative_ratio(self, mu: Array) -> Array | float:
        """Return (d²μ/dη²) / (dμ/dη)."""
        return 0.0


class Log(Link):
    """η = log μ."""

    name = "log"
    bounds = (0.0, np.inf)

    def link(self, mu: Array) -> Array:
        return np.log(mu)

    def inverse(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(np.maximum(eta, -700))  # far below that, μ would round to 0

    def derivative(self, mu: Array) -> Array:
        return mu

    def derivative_ratio(self, mu: Array) -> float:
        return 1.0


class Logit(Link):
    """η = log(μ / (1 − μ))."""

    name = "logit"
    bounds = (0.0, 1.0)

    def link(self, mu: Array) -> Array:
        return logit(mu)

    def inverse(self, eta: Array) -> Array:
        return expit(eta.clip(-700, 36))  # beyond these, μ would round to 0 or 1

    def derivative(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def derivative_ratio(self, mu: Array) -> Array:
        return 1 - 2 * mu


LINKS: dict[str, Link] = {link.name: link for link in (Link(), Log(), Logit())}


class Distribution:
    """A variance function ν(μ), with its deviance and the responses that it allows.

    This base class is the Gaussian, with ν = 1, and the others override all of it.
    """

    bounds = (-np.inf, np.inf)  # the open interval in which μ lies
    default_link = "identity"

    def std(self, mu: Array) -> Array | None:
        """Return √ν(μ), or None if it is always 1. It is NaN where μ is out of bounds."""
        return None

    def log_std_derivative(self, mu: Array) -> Array | float:
        """Return d log √ν / dμ, which is ν′ / 2ν."""
        return 0.0

    def deviance(self, y: Array, mu: Array) -> Array:
        """Return the deviance of each row: 2 ∫ (y − t) / ν(t) dt, from μ to y."""
        return (y - mu) ** 2

    def out_of_range(self, y: Array) -> tuple[Array, str]:
        """Return a mask of the responses out of range, and the range in words for a message."""
        return np.zeros(len(y), dtype=bool), "any number"


@dataclass(frozen=True)
class Tweedie(Distribution):
    """ν = μ^power. That is the Poisson at a power of 1, and the gamma at 2."""

    power: float
    bounds = (0.0, np.inf)
    default_link = "log"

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
        saturated = y ** (2 - p) / ((1 - p) * (2 - p))  # the quasi-likelihood at μ = y
        return 2 * (saturated - mu ** (1 - p) * (y / (1 - p) - mu / (2 - p)))

    def out_of_range(self, y: Array) -> tuple[Array, str]:
        if self.power < 2:
            return np.less(y, 0), "of zero or more"
        return np.less_equal(y, 0), "above zero; with zeros, use a Tweedie power such as family=1.5"


class Binomial(Distribution):
    """ν = μ(1 − μ). It suits proportions and bounded scores as well as responses of 0 and 1."""

    bounds = (0.0, 1.0)
    default_link = "logit"

    def std(self, mu: Array) -> Array:
        return np.sqrt(np.where((mu > 0) & (mu < 1), mu * (1 - mu), np.nan))

    def log_std_derivative(self, mu: Array) -> Array:
        return (0.5 - mu) / (mu * (1 - mu))

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / (1 - mu)))

    def out_of_range(self, y: Array) -> tuple[Array, str]:
        return np.less(y, 0) | np.greater(y, 1), "from 0 to 1; divide a score by its maximum"


_DISTRIBUTIONS: dict[str, Distribution] = {
    "gaussian": Distribution(),
    "poisson": Tweedie(1.0),
    "gamma": Tweedie(2.0),
    "binomial": Binomial(),
}


@dataclass(frozen=True)
class Family:
    """A distribution with its link, under the names that the user gave."""

    name: str | float = "gaussian"  # or a Tweedie power
    link_name: str = "identity"

    @lazy
    def distribution(self) -> Distribution:
        return _DISTRIBUTIONS[self.name] if isinstance(self.name, str) else Tweedie(self.name)

    @lazy
    def link(self) -> Link:
        return LINKS[self.link_name]

    @lazy
    def is_linear(self) -> bool:
        """Whether the estimating equation is piecewise linear in the coefficients."""
        return self.name == "gaussian" and self.link_name == "identity"

    @property
    def bounds(self) -> tuple[float, float]:
        """The open interval of μ that both the distribution and the link allow."""
        lows, highs = zip(self.distribution.bounds, self.link.bounds, strict=True)
        return max(lows), min(highs)

    def __str__(self) -> str:
        return self.name if isinstance(self.name, str) else f"Tweedie (power {self.name:g})"


def as_family(family: str | float, link: str) -> Family:
    """Check an estimator's `family` and `link` parameters, and return the family that they name."""
    if isinstance(family, Real) and not isinstance(family, bool):
        power = float(family)
        if not isfinite(power) or (power < 1 and power != 0):
            raise ValueError(f"A Tweedie power must be 0, or 1 or more; got family={family!r}.")
        family = "gaussian" if power == 0 else power
    else:
        _refuse_other_families(family)
        check_option("family", family, _DISTRIBUTIONS, "a Tweedie power such as 1.5")
    if check_option("link", link, ("auto", *LINKS)) == "auto":
        link = Family(family).distribution.default_link
    return Family(family, link)


def _refuse_other_families(name: object) -> None:
    """Raise an error that gives the alternative, if `name` is a family from other software."""
    for pattern, alternative in _ALTERNATIVES.items():
        if re.fullmatch(pattern, str(name).lower()):
            offered = listed(_DISTRIBUTIONS)
            raise ValueError(f"family must be one of {offered}; got {name!r}. Use {alternative}.")
