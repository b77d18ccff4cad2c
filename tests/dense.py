"""The method written out plainly, with one dense matrix per cluster.

It shares no code with the package. `X` always includes the intercept's column.
"""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import expit, logit


def split(groups, time):
    return [
        rows[np.argsort(time[rows])]
        for rows in (np.flatnonzero(groups == label) for label in np.unique(groups))
    ]


def estimate_correlation(name, clusters, time, u, w, scale, p, ipw):
    """A function from a cluster's times to its R."""
    if callable(name):
        return name
    if name == "independence":
        return lambda t: np.eye(len(t))
    pairs = np.array([(a, b) for c in clusters for k, a in enumerate(c) for b in c[k + 1 :]])
    neighbours = np.array([pair for c in clusters for pair in pairwise(c)])
    step = np.median(np.diff(time[neighbours]))

    def weights(chosen):
        return np.sqrt(w[chosen].prod(axis=1)) * ipw[chosen[:, 1]]

    def moment(chosen):
        if len(chosen) <= p:
            return 0.0
        mean = np.average(u[chosen].prod(axis=1), weights=weights(chosen))
        return mean * len(chosen) / (len(chosen) - p) / scale

    if name == "exchangeable":
        alpha = moment(pairs)
        return lambda t: alpha + (1 - alpha) * np.eye(len(t))
    if name == "ar1":
        gaps, target = np.diff(time[neighbours])[:, 0] / step, moment(neighbours)
        low, high = (0, 1) if target > 0 else (-0.9, 0)
        alpha = brentq(
            lambda a: np.average(a**gaps, weights=weights(neighbours)) - target,
            low,
            high,
            xtol=1e-15,
        )
        return lambda t: alpha ** (abs(t[:, None] - t) / step)
    if name == "stationary":
        lags = np.rint(np.diff(time[pairs])[:, 0] / step).astype(int)
        by_lag = np.array([1.0] + [moment(pairs[lags == lag]) for lag in range(1, lags.max() + 1)])
        return lambda t: by_lag[np.rint(abs(t[:, None] - t) / step).astype(int)]

    visits = np.unique(time)
    matrix = np.eye(len(visits))
    for i, j in zip(*np.triu_indices(len(visits), 1), strict=True):
        both = pairs[(time[pairs] == visits[[i, j]]).all(axis=1)]
        (first, second), weight = u[both].T, weights(both)
        norm = np.sqrt((weight @ first**2) * (weight @ second**2))
        matrix[i, j] = matrix[j, i] = weight @ (first * second) / norm
    return lambda t: matrix[np.ix_(visits.searchsorted(t), visits.searchsorted(t))]


LINKS = {  # the inverse, and its derivative
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, np.exp),
    "logit": (expit, lambda eta: expit(eta) * expit(-eta)),
}


def pieces(
    X, y, clusters, time, w, tau, beta, correlation, variance, link="identity", offset=0, ipw=None
):
    """Per cluster s_i and B_i, and their sum's companions, at `beta`."""
    mu, derivative = (function(X @ beta + offset) for function in LINKS[link])
    r, X = y - mu, X * derivative[:, None]
    psi = np.where(r > 0, tau, 1 - tau)
    std = np.sqrt(variance(mu)) if variance else np.ones(len(y))
    ipw = np.ones(len(y)) if ipw is None else ipw
    scale = (w * ipw) @ (psi * r / std) ** 2 / max(len(y) - X.shape[1], 1)
    R = estimate_correlation(correlation, clusters, time, psi * r / std, w, scale, X.shape[1], ipw)
    s, B, G = [], [], 0
    for c in clusters:
        L = np.linalg.inv(np.linalg.cholesky(scale * np.outer(std[c], std[c]) * R(time[c])))
        inverse = L.T @ np.diag(ipw[c]) @ L
        s.append(X[c].T @ inverse @ (w * psi * r)[c])
        B.append(X[c].T @ inverse @ np.diag((w * psi)[c]) @ X[c])
        rooted = X[c] * np.sqrt(w[c])[:, None]
        G = G + rooted.T @ L.T @ np.diag(ipw[c] ** 2) @ L @ rooted
    return SimpleNamespace(s=np.array(s), B=np.array(B), G=G, scale=scale, R=R, r=r)


def fit(
    X,
    y,
    groups,
    time,
    taus,
    correlation,
    *,
    w=None,
    variance=None,
    shared=(),
    tau_weights=None,
    ridge=0.0,
    link="identity",
    offset=0,
    ipw=None,
):
    """All expectiles at once, as one system in the free coefficients."""
    w = np.ones(len(y)) if w is None else w
    mean_weight = np.mean(w if ipw is None else w * ipw)
    ridge, w = ridge / mean_weight, w / mean_weight
    taus, time = np.atleast_1d(taus), np.asarray(time, dtype=float)
    clusters, (q, p) = split(groups, time), (len(taus), X.shape[1])
    own = [j for j in range(p) if j not in shared]
    C = np.hstack(
        [np.kron(np.eye(q), np.eye(p)[:, own]), np.tile(np.eye(p)[:, list(shared)], (q, 1))]
    )
    L = C * np.repeat(np.ones(q) if tau_weights is None else tau_weights, p)[:, None]
    penalty = np.diag([0.0] + [ridge / 2] * (p - 1))

    beta = np.linalg.lstsq(X, y - offset)[0]
    if link != "identity":
        beta = np.eye(p)[0] * ({"log": np.log, "logit": logit}[link](y.mean()) - np.mean(offset))
    beta = np.tile(beta, q)
    for _ in range(300):
        at = [
            pieces(X, y, clusters, time, w, tau, b, correlation, variance, link, offset, ipw)
            for tau, b in zip(taus, beta.reshape(q, p), strict=True)
        ]
        K = block_diag(*(penalty / one.scale for one in at))
        s = np.hstack([one.s for one in at])
        B_i = np.array([block_diag(*(one.B[i] for one in at)) for i in range(len(clusters))])
        B = B_i.sum(axis=0) + K
        inverse = C @ np.linalg.solve(L.T @ B @ C, L.T)
        step = inverse @ (s.sum(axis=0) - K @ beta)
        beta = beta + step
        if abs(step).max() < 1e-11 * abs(beta).max():
            break
    else:
        raise AssertionError("The dense iteration did not converge.")

    plain = s @ inverse.T
    deleted = np.array(
        [C @ np.linalg.solve(L.T @ (B - b) @ C, L.T @ one) for b, one in zip(B_i, s, strict=True)]
    )
    return SimpleNamespace(
        coef=beta.reshape(q, p),
        robust=plain.T @ plain,
        bias_reduced=deleted.T @ deleted,
        naive=inverse @ block_diag(*(one.G for one in at)) @ inverse.T,
        deleted=deleted,
        at=at,
    )
