"""How much the units' visits are worth for a tail: their number, and their serial correlation."""

from typing import NamedTuple

import numpy as np

from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.fixed_effects import LEVEL, units_of
from sklearn_geee._typing import Array

_LONG = 64  # visits, beyond which centring no longer biases the correlation much
_CANDIDATES = np.linspace(0, 0.98, 50)


class SerialSums(NamedTuple):
    products: float  # of the residuals of successive visits
    squares: float
    level_squares: float  # of the units' levels, over the rows
    rows_by_size: Array  # of the unit


def serial_sums(block: Block) -> SerialSums:
    units = units_of(block)
    residuals, levels = units.root_weigh(block.y), np.asarray(block.extra)[LEVEL]
    return SerialSums(
        float(residuals[:-1] * residuals[1:] @ units.linked),
        float(residuals @ residuals),
        float(units.weigh(levels) @ levels),
        np.bincount(units.sizes.clip(0, _LONG), units.sizes, _LONG + 1),
    )


def typical_visits(sums: SerialSums) -> float:
    """The T whose 1/T² is the mean over the rows, as the bias in a tail falls like that."""
    sizes = sums.rows_by_size.nonzero()[0]
    return float(np.average(1 / sizes**2, weights=sums.rows_by_size[sizes]) ** -0.5)


def share_in_short_units(sums: SerialSums) -> float:
    """Of the rows. With under four visits, one half of a unit has no residual left."""
    return float(sums.rows_by_size[:4].sum() / sums.rows_by_size.sum())


def serial_correlation(sums: SerialSums) -> float:
    """The ρ of ar1 errors that, once centred within units, would show the correlation found."""
    products, squares = np.zeros((2, len(_CANDIDATES)))
    for size in sums.rows_by_size.nonzero()[0]:
        lags = np.arange(size)
        # Of each visit, the mean correlation with all of the unit's.
        up_to = (_CANDIDATES[:, None] ** lags).cumsum(axis=1)
        with_mean = (up_to + up_to[:, ::-1] - 1) / size
        of_mean, n_units = with_mean.mean(axis=1), sums.rows_by_size[size] / size
        of_neighbours = (
            _CANDIDATES[:, None] - with_mean[:, :-1] - with_mean[:, 1:] + of_mean[:, None]
        )
        products += n_units * of_neighbours.sum(axis=1)
        squares += n_units * size * (1 - of_mean)
    misfits = abs(products / squares - sums.products / sums.squares)
    return float(_CANDIDATES[np.argmax(misfits <= misfits.min() + 1e-9)])
