"""The GEE of statsmodels and of R's geepack, timed on the same data as ours."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm

from benchmarks.workloads import Visits

_GEEPACK = """
library(geepack)
args <- commandArgs(TRUE)
n <- as.integer(args[2])
values <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), n)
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


def has_geepack() -> bool:
    command = ["Rscript", "-e", "library(geepack)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def geepack_gee(data: Visits, correlation: str) -> PeerFit:
    """Only `geese.fit` is timed, at its default tolerance: not R's start, nor reading the data."""
    columns = [data.y, data.groups, data.time + 1, np.ones(len(data.y)), *data.X.T]
    with TemporaryDirectory() as folder:
        values, script = Path(folder, "values"), Path(folder, "fit.R")
        np.array(columns, dtype=float).tofile(values)
        script.write_text(_GEEPACK)
        command = ["Rscript", str(script), str(values), str(len(data.y)), correlation]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seconds, alpha, *rest = map(float, output.split())
    return PeerFit(seconds, alpha, *np.reshape(rest, (2, -1)))
