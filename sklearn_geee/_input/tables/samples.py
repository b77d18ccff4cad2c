"""Reading vectors of numbers that go together, for the metrics."""

import numpy as np

from sklearn_geee._input.tables.frames import as_vector, check_aligned
from sklearn_geee._input.tables.numbers import as_floats
from sklearn_geee._typing import Array, Data


def read_samples(samples: dict[str, Data], sample_weight: Data) -> tuple[list[Array], Array]:
    """The samples as finite floats of one length, and their weights."""
    given = samples if sample_weight is None else samples | {"sample_weight": sample_weight}
    arrays = {name: as_floats(as_vector(values, name), name) for name, values in given.items()}
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1 or not all(lengths.values()):
        raise ValueError(f"The inputs need the same number of rows, at least one; got {lengths}.")
    check_aligned(given)
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise ValueError(f"{name} has NaN or inf. Leave those rows out of all the inputs.")
    weights = arrays.get("sample_weight", np.ones(max(lengths.values())))
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must have no negative value, and must not be all zero.")
    return [arrays[name] for name in samples], weights
