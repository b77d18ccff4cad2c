"""Simulated studies beyond the paper's design."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

LAWS = {
    "normal": stats.norm(),
    "chi2": stats.chi2(3),
    "t3": stats.t(3),
    "lognormal": stats.lognorm(1),
}


class Study(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray
    time: np.ndarray

    def fit(self, estimator):
        return estimator.fit(self.X, self.y, groups=self.groups, time=self.time)


def layout(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The group and the time of each row."""
    return (np.arange(sizes.max()) < sizes[:, None]).nonzero()


def ar1_noise(random: np.random.Generator, shape: tuple[int, int], rho: float) -> np.ndarray:
    noise = random.standard_normal(shape)
    for visit in range(1, shape[1]):
        noise[:, visit] = rho * noise[:, visit - 1] + np.sqrt(1 - rho**2) * noise[:, visit]
    return noise


def to_law(normal: np.ndarray, errors: str) -> np.ndarray:
    return normal if errors == "normal" else LAWS[errors].isf(stats.norm.sf(normal))


def standardized(normal: np.ndarray, errors: str) -> np.ndarray:
    return (to_law(normal, errors) - _moments(errors)[0]) / _moments(errors)[1]


@cache
def _moments(errors: str) -> tuple[float, float]:
    return LAWS[errors].mean(), LAWS[errors].std()


@cache
def expectile_of(errors: str, tau: float) -> float:
    """Of the standardised law."""
    normal = stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)
    return float(stats.expectile(standardized(normal, errors), tau))


# Clusters, how many of them are treated, and whether they are centres rather than subjects.
TRIALS = {
    "25 subjects": (25, 12, False),
    "27 subjects": (27, 13, False),
    "50 subjects": (50, 25, False),
    "100 subjects": (100, 50, False),
    "200 subjects": (200, 100, False),
    "500 subjects": (500, 250, False),
    "6 treated of 60": (60, 6, False),
    "3 treated of 60": (60, 3, False),
    "12 centres": (12, 6, True),
    "30 centres": (30, 15, True),
}


def trial(random: np.random.Generator, design: str, errors: str) -> tuple[Study, str]:
    """A treatment x0 of whole clusters with no effect, a covariate x1, and the true structure.

    Subjects have 3 to 7 visits with an ar1 correlation of 0.5. Centres have 5 to 200 rows, evenly
    on the log scale, with an exchangeable correlation of 0.1.
    """
    n_clusters, n_treated, are_centres = TRIALS[design]
    if are_centres:
        groups, time = layout(np.exp(random.uniform(*np.log([5, 200]), n_clusters)).round())
        shared, own = random.standard_normal(n_clusters), random.standard_normal(len(groups))
        normal = np.sqrt(0.1) * shared[groups] + np.sqrt(0.9) * own
    else:
        groups, time = layout(random.integers(3, 8, n_clusters))
        normal = ar1_noise(random, (n_clusters, 7), 0.5)[groups, time]
    X = np.column_stack([groups < n_treated, random.standard_normal(len(groups))])
    study = Study(X, 1 + X[:, 1] + to_law(normal, errors), groups, time)
    return study, "exchangeable" if are_centres else "ar1"


def stepped_wedge(random: np.random.Generator, n_clusters: int, errors: str) -> Study:
    """One cluster after another starts a treatment x0 with no effect. The other terms are periods.

    A cluster has ten rows in each period. Its own level has a tenth of the variance, and its level
    in a period another twentieth.
    """
    n_periods = n_clusters + 1
    groups, row = layout(np.full(n_clusters, 10 * n_periods))
    period = row // 10
    normal = (
        np.sqrt(0.1) * random.standard_normal(n_clusters)[groups]
        + np.sqrt(0.05) * random.standard_normal((n_clusters, n_periods))[groups, period]
        + np.sqrt(0.85) * random.standard_normal(len(groups))
    )
    X = np.column_stack([period > groups, np.eye(n_periods)[period, 1:]])
    return Study(X, 0.1 * period + to_law(normal, errors), groups, period)


def feedback(
    random: np.random.Generator, n_subjects: int, errors: str, strength: float
) -> tuple[Study, float]:
    """Five visits with ar1 errors, at which x0 responds to the last error; and its true slope.

    With feedback the errors must be normal. The expectile given x0 alone is then linear in it.
    """
    noise = to_law(ar1_noise(random, (n_subjects, 6), 0.6), errors)
    x = random.standard_normal((n_subjects, 5)) + strength * noise[:, :-1]
    groups, time = layout(np.full(n_subjects, 5))
    study = Study(
        np.column_stack([x.ravel(), groups % 2]), (x + noise[:, 1:]).ravel(), groups, time
    )
    return study, 1 + 0.6 * strength / (1 + strength**2)
