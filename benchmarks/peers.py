"""Other software, on the same data as ours. What is not installed is skipped."""

import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from tqdm.auto import tqdm

from benchmarks.workloads import Visits

_READ = """
args <- commandArgs(TRUE)
n <- as.integer(args[2])
values <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), n)
"""
_MGCV = """
library(mgcv)
id <- factor(values[, 1])
count <- (ncol(values) - 1) / 2
for (k in seq_len(count)) {
  x <- values[, 1 + k]
  y <- values[, 1 + count + k]
  fit <- gam(y ~ s(x, k = 20) + s(id, bs = "re"), method = "REML")
  cat(predict(fit, exclude = "s(id)"), "")
}
"""
_GEEPACK = """
library(geepack)
X <- values[, -(1:3)]
colnames(X) <- seq_len(ncol(X))
seconds <- system.time(
  fit <- geese.fit(X, values[, 1], values[, 2], waves = values[, 3], corstr = args[3])
)[["elapsed"]]
cat(format(c(seconds, fit$alpha, fit$beta, sqrt(diag(fit$vbeta))), digits = 17))
"""


class PeerFit(NamedTuple):
    seconds: float
    alpha: float
    coefficients: np.ndarray
    std_errors: np.ndarray


def statsmodels_gee(data: Visits, correlation: str, family: Any = None) -> PeerFit:
    design = sm.add_constant(data.X)
    is_ar1 = correlation == "ar1"
    structure = sm.cov_struct.Autoregressive(grid=True) if is_ar1 else sm.cov_struct.Exchangeable()
    start = perf_counter()
    fit = sm.GEE(data.y, design, data.groups, family=family, cov_struct=structure).fit()
    return PeerFit(perf_counter() - start, float(structure.dep_params), fit.params, fit.bse)


def statsmodels_poisson_gee(data: Visits, correlation: str) -> PeerFit:
    return statsmodels_gee(data, correlation, sm.families.Poisson())


def is_installed(package: str, in_r: bool = False) -> bool:
    if in_r and shutil.which("Rscript"):
        command = ["Rscript", "-e", f"library({package})"]
        is_there = not subprocess.run(command, capture_output=True).returncode
    else:
        is_there = not in_r and find_spec(package) is not None
    if not is_there:
        tqdm.write(f"{package} is skipped, as it is not installed{' in R' * in_r}.")
    return is_there


def run_r(script: str, columns: list[np.ndarray], *arguments: object) -> list[float]:
    """The numbers that `script` prints. It finds `columns` in the matrix `values`."""
    with TemporaryDirectory() as folder:
        values, path = Path(folder, "values"), Path(folder, "fit.R")
        np.array(columns, dtype=float).tofile(values)
        path.write_text(_READ + script)
        command = ["Rscript", *map(str, [path, values, len(columns[0]), *arguments])]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return list(map(float, output.split()))


def pygam_curve(x: np.ndarray, y: np.ndarray, tau: float) -> np.ndarray:
    from pygam import ExpectileGAM

    return ExpectileGAM(expectile=tau).gridsearch(x[:, None], y, progress=False).predict(x[:, None])


def mgcv_curves(x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """By REML with a random intercept, for each row of x and y."""
    return np.reshape(run_r(_MGCV, [groups, *x, *y]), x.shape)


def geepack_gee(data: Visits, correlation: str) -> PeerFit:
    """Only `geese.fit` is timed, at its default tolerance: not R's start, nor reading the data."""
    columns = [data.y, data.groups, data.time + 1, np.ones(len(data.y)), *data.X.T]
    seconds, alpha, *rest = run_r(_GEEPACK, columns, correlation)
    return PeerFit(seconds, alpha, *np.reshape(rest, (2, -1)))
