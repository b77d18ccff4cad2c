"""Group labels of any kind, as codes."""

import numpy as np
import pandas as pd

from sklearn_geee._input.frames import Vector
from sklearn_geee._typing import Array


def encode_groups(groups: Vector) -> tuple[Array, "pd.Index | Array"]:
    """A code per row in order of first appearance (−1 if missing), and each code's label."""
    if isinstance(groups.dtype, np.dtype) and groups.dtype.kind in "iu" and len(groups):
        ids = np.asarray(groups)
        if (ids[1:] >= ids[:-1]).all():  # the usual case needs no hashing
            is_first = np.concatenate([[True], ids[1:] != ids[:-1]])
            return is_first.cumsum() - 1, ids[is_first]
    codes, labels = pd.factorize(groups)
    if labels.dtype.kind == "f" and len(labels):
        values = np.asarray(labels)
        digits = np.finfo(values.dtype).nmant + 1
        if (largest := abs(values).max()) >= 2.0**digits:
            raise ValueError(
                f"The group ids are floats as large as {largest:.0f}, where distinct ids may have "
                "been rounded to one. Read them as integers or strings (pandas: dtype='Int64')."
            )
    return codes, labels
