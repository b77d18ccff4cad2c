"""Simulate panels as in the study of Barry, Oualkacha and Charpentier (2022)."""

from functools import partial
from math import isfinite
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.utils import Bunch, check_random_state

from sklearn_geee._checks import (
    check_count,
    check_flag,
    check_nonnegative,
    check_option,
    check_probability,
)
from sklearn_geee._columns.memory import check_room
from sklearn_geee._core.expectiles import distribution_expectile, normal_expectile
from sklearn_geee._typing import Array, Seed

_COEFFICIENTS = np.array([0.7, 0.4, 1.2])


def make_panel(
    n_groups: int = 100,
    *,
    errors: str = "normal",
    gamma: float = 0.0,
    rho: float = 0.5,
    balanced: bool = True,
    as_frame: bool = False,
    random_state: Seed = None,
) -> Bunch:
    """Simulate y = 0.7 + 0.4·x1 + 1.2·x2 + (1 + γ·x2)·ε for repeated visits.

    x1 is 0 or 1 for each subject, with equal probability. x2 is standard normal at each visit,
    truncated below −1/γ so that the spread stays positive. Within a subject, ε follows a Gaussian
    copula with ar1 correlation.

    Parameters
    ----------
    n_groups : int, default=100
    errors : {"normal", "t3", "chi2"}, default="normal"
        The distribution of ε: N(0, 1), or Student's t or χ² with 3 degrees of freedom. It is not
        centred.
    gamma : float, default=0.0
        The heteroscedasticity γ.
    rho : float, default=0.5
        The copula's correlation between consecutive visits.
    balanced : bool, default=True
        Four visits each; otherwise 3 to 7, equally likely.
    as_frame : bool, default=False
        Give pandas objects, and a `frame` with the columns subject, time, x1, x2 and y.
    random_state : int, RandomState or Generator, default=None

    Returns
    -------
    Bunch
        `X`, `y`, `groups` and `time`; and `true_coef(tau)`, which gives the intercept and the two
        slopes of the τ-expectile.

    Examples
    --------
    >>> data = make_panel(50, gamma=0.3, random_state=0)
    >>> data.X.shape, data.true_coef(0.9).round(3).tolist()
    ((200, 2), [1.562, 0.4, 1.458])
    """
    n_groups, gamma = check_count("n_groups", n_groups), check_nonnegative("gamma", gamma)
    check_option("errors", errors, ("normal", "t3", "chi2"))
    if not (isinstance(rho, Real) and isfinite(rho) and -1 < float(rho) < 1):
        raise ValueError(f"rho must be a number strictly between -1 and 1; got {rho!r}.")
    is_generator = isinstance(random_state, np.random.Generator)
    random = random_state if is_generator else check_random_state(random_state)

    is_balanced = check_flag("balanced", balanced)
    n_rows = n_groups * (4 if is_balanced else 5)
    check_room(80 * n_rows, f"{n_groups:,} subjects", "Lower n_groups")
    sizes = np.full(n_groups, 4) if is_balanced else random.choice(5, n_groups) + 3
    groups, time = (np.arange(sizes.max()) < sizes[:, None]).nonzero()
    latent = random.standard_normal((n_groups, sizes.max()))
    for visit in range(1, sizes.max()):
        latent[:, visit] = rho * latent[:, visit - 1] + np.sqrt(1 - rho**2) * latent[:, visit]
    x1 = random.choice(2, n_groups)[groups].astype(float)
    x2 = random.standard_normal(len(groups))
    while (redraw := 1 + gamma * x2 <= 0).any():
        x2[redraw] = random.standard_normal(redraw.sum())
    X = np.column_stack([x1, x2])
    epsilon = _from_normal(latent[groups, time], errors)
    y = _COEFFICIENTS[0] + X @ _COEFFICIENTS[1:] + (1 + gamma * x2) * epsilon

    data = Bunch(X=X, y=y, groups=groups, time=time, true_coef=partial(_true_coef, errors, gamma))
    if check_flag("as_frame", as_frame):
        frame = pd.DataFrame({"subject": groups, "time": time, "x1": x1, "x2": x2, "y": y})
        data.update(
            X=frame[["x1", "x2"]],
            y=frame["y"],
            groups=frame["subject"],
            time=frame["time"],
            frame=frame,
        )
    return data


def _from_normal(normal: Array, errors: str) -> Array:
    """Return F⁻¹(Φ(z)) for standard normal values z, where F is the distribution of the errors."""
    if errors == "t3":
        return -np.sign(normal) * special.stdtrit(3, special.ndtr(-abs(normal)))
    return special.chdtri(3, special.ndtr(-normal)) if errors == "chi2" else normal


def _true_coef(errors: str, gamma: float, tau: float) -> Array:
    """Return the coefficients of the τ-expectile: β + e·(1, 0, γ), where e is the expectile of ε.

    Each lambda is the distribution's expected excess over t, E max(ε − t, 0).
    """
    tau = check_probability("tau", tau)
    if errors == "t3":
        shift = distribution_expectile(
            tau, 0.0, lambda t: (3 + t * t) / 2 * stats.t.pdf(t, 3) - t * stats.t.sf(t, 3)
        )
    elif errors == "chi2":
        shift = distribution_expectile(
            tau, 3.0, lambda t: 3 * stats.chi2.sf(t, 5) - t * stats.chi2.sf(t, 3)
        )
    else:
        shift = normal_expectile(tau)
    return _COEFFICIENTS + shift * np.array([1.0, 0.0, gamma])
