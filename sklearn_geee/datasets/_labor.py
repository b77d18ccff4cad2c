"""Download and load the labor pain trial of Davis (1991)."""

import hashlib
import os
from http.client import HTTPException
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.request import urlopen

import pandas as pd
from sklearn.datasets import get_data_home
from sklearn.utils import Bunch

from sklearn_geee._checks import import_extra

_URL = (
    "https://raw.githubusercontent.com/cran/lqmm/"
    "1e67c5514e05670ff93dfb381ec8c31da44ecb1d/data/labor.rda"
)
_SHA256 = "3955271fe52bcd2a63f23a2af7ba65bcd5f32e34a84537d374f62204401411c6"
_TIMEOUT = 30  # seconds
_DESCRIPTION = """\
The labor pain trial: 83 women, randomised to pain medication (treatment = 1) or placebo, rated
their pain from 0 to 100 every 30 minutes for up to three hours. There are 358 ratings.

Source: C. S. Davis (1991), Semi-parametric and non-parametric methods for the analysis of repeated
measurements with applications to clinical trials, Statistics in Medicine 10, 1959-1980, as
distributed in the R package lqmm 1.5.8."""


def fetch_labor_pain(
    *,
    data_home: str | os.PathLike[str] | None = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
) -> Any:
    """Load the labor pain trial of Davis (1991), downloading it on first use.

    Needs the `datasets` extra.

    Parameters
    ----------
    data_home : path, default=None
        The folder that holds `labor.rda`. By default the environment variable
        `SKLEARN_GEEE_DATA`, or else `sklearn_geee` in scikit-learn's data folder.
    download_if_missing : bool, default=True
        If False, a missing file is an OSError.
    return_X_y : bool, default=False
        Return only `(data, target)`.

    Returns
    -------
    Bunch
        `frame` has the columns subject, pain, treatment and time (in minutes). `data` (treatment
        and time), `target`, `groups` and `time` are its parts, and `DESCR` describes it.
    """
    rdata = import_extra("rdata", "datasets")
    home = data_home or os.environ.get("SKLEARN_GEEE_DATA") or Path(get_data_home(), "sklearn_geee")
    path = Path(home).expanduser() / "labor.rda"
    if not path.exists():
        if not download_if_missing:
            raise OSError(f"{path} does not exist. Set download_if_missing=True to fetch it.")
        _download(path)
    content = path.read_bytes()
    if hashlib.sha256(content).hexdigest() != _SHA256:
        raise OSError(f"{path} does not have the expected checksum. Delete it, and fetch it again.")

    parsed = rdata.parser.parse_file(BytesIO(content), extension=".rda")
    table = rdata.conversion.convert(parsed, default_encoding="ascii")["labor"]
    types = {"subject": int, "pain": float, "treatment": int, "time": int}
    frame = pd.DataFrame(
        {name: table[name].to_numpy().astype(kind) for name, kind in types.items()}
    )
    data, target = frame[["treatment", "time"]], frame["pain"]
    if return_X_y:
        return data, target
    return Bunch(
        frame=frame,
        data=data,
        target=target,
        groups=frame["subject"],
        time=frame["time"],
        DESCR=_DESCRIPTION,
    )


def _download(path: Path) -> None:
    """Download the data, verify their checksum, and save them at `path`."""
    remedy = f"On a machine with access, save {_URL} and copy it to {path}."
    try:
        with urlopen(_URL, timeout=_TIMEOUT) as response:
            content = response.read()
    except (OSError, HTTPException) as error:
        raise OSError(f"The labor pain data could not be downloaded ({error}). {remedy}") from error
    if hashlib.sha256(content).hexdigest() != _SHA256:
        raise OSError(
            f"The download does not have the expected checksum, and was not kept. {remedy}"
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # The file is renamed into place, so that no other process sees it half written.
        with TemporaryDirectory(dir=path.parent) as folder:
            temporary = Path(folder, path.name)
            temporary.write_bytes(content)
            temporary.replace(path)
    except OSError as error:
        raise OSError(f"{path} could not be written ({error}). Give another data_home.") from error
