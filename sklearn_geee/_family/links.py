"""The links g, with μ = g⁻¹(η). Derivatives are with respect to η, but written in terms of μ."""

from typing import Protocol

import numpy as np
from scipy.special import expit, logit

from sklearn_geee._typing import Array


class Link(Protocol):
    name: str
    bounds: tuple[float, float]  # μ lies strictly between

    def link(self, mu: Array) -> Array: ...

    def inverse(self, eta: Array) -> Array: ...

    def derivative(self, mu: Array) -> Array | None:
        """μ′, or None where it is 1."""

    def bend(self, mu: Array) -> Array | float:
        """μ″ / μ′."""


class Identity:
    name, bounds = "identity", (-np.inf, np.inf)

    def link(self, mu: Array) -> Array:
        return mu

    def inverse(self, eta: Array) -> Array:
        return eta

    def derivative(self, mu: Array) -> None:
        return None

    def bend(self, mu: Array) -> float:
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

    def bend(self, mu: Array) -> float:
        return 1.0


class Logit:
    name, bounds = "logit", (0.0, 1.0)

    def link(self, mu: Array) -> Array:
        return logit(mu)

    def inverse(self, eta: Array) -> Array:
        return expit(eta.clip(-700, 36))  # beyond that, μ would round to an edge

    def derivative(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def bend(self, mu: Array) -> Array:
        return 1 - 2 * mu


LINKS: dict[str, Link] = {link.name: link for link in (Identity(), Log(), Logit())}
