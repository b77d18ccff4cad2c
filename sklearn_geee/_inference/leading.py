"""The influences of the clusters that move the fit most.

Σd³ and Σd⁴ matter only where a few clusters dominate. So a fit keeps these few, without their ids,
and takes the others as even. Any linear function then has its skewness with no refit.
"""

from typing import NamedTuple

import numpy as np

from sklearn_geee._typing import Array

KEPT = 200
_TIE = 1e-6


class Leading(NamedTuple):
    changes: Array  # (expectiles × rank, clusters), with one cluster more than is kept
    sizes: Array

    @classmethod
    def among(cls, changes: Array, sizes: Array) -> "Leading":
        if len(sizes) <= KEPT + 1:
            return cls(changes, sizes)
        largest = np.argpartition(sizes, -KEPT - 1)[-KEPT - 1 :]
        return cls(changes[:, largest], sizes[largest])

    def merge(self, other: "Leading") -> "Leading":
        return self.among(
            np.hstack([self.changes, other.changes]), np.append(self.sizes, other.sizes)
        )

    def kept(self) -> Array:
        """The largest first, and zeros up to a fixed number, so that no fit grows with its data.

        Those that tie with the first one left out go too, or the order of the rows would choose.
        """
        order = np.argsort(-self.sizes, kind="stable")
        if len(order) > KEPT:
            order = order[self.sizes[order] > self.sizes[order[-1]] * (1 + _TIE)]
        kept = np.zeros((len(self.changes), KEPT))
        kept[:, : len(order)] = self.changes[:, order]
        return kept
