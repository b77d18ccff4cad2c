"""Seeded, parallel and resumable replications, and where their results go."""

import argparse
import subprocess
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from sklearn_geee.exceptions import InferenceWarning, SafeguardWarning

HERE = Path(__file__).parent
LAST_RELEASE = "03b5228"  # the commit of 0.3.0
Cell = dict[str, Any]
Replicate = Callable[..., dict[str, Any]]


def parse(
    description: str | None,
    replications: int | None = None,
    parents: Sequence[argparse.ArgumentParser] = (),
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, parents=parents)
    parser.add_argument("--quick", action="store_true", help="a small run that checks the script")
    parser.add_argument(
        "--work", type=Path, default=HERE / "work", help="folder for partial results"
    )
    if replications:
        parser.add_argument("--replications", type=int, default=replications)
        parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    is_full = not options.quick and getattr(options, "replications", None) == replications
    # Only a full run may replace the committed results.
    options.results = HERE / "results" if is_full else options.work
    if options.quick:
        options.replications = 4
    for folder in (options.work, options.results):
        folder.mkdir(parents=True, exist_ok=True)
    return options


def checkout(commit: str, work: Path) -> Path:
    """Return a folder that holds the package as it was at `commit`, to run Python in."""
    folder = work / commit
    if not folder.exists():
        command = ["git", "archive", commit, "sklearn_geee"]
        archive = subprocess.run(command, cwd=HERE.parent, capture_output=True, check=True).stdout
        folder.mkdir()
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def design(**factors: Any) -> list[Cell]:
    return [dict(zip(factors, levels, strict=True)) for levels in product(*factors.values())]


def run(
    replicate: Replicate, cells: list[Cell], options: argparse.Namespace, times: int = 1
) -> Iterator[tuple[Cell, dict[str, np.ndarray]]]:
    """Each cell with what `replicate(random, **cell)` gave, stacked. Finished cells are reused."""
    count, name = options.replications * times, replicate.__name__
    if replicate.__module__ == "__main__" and (script := sys.modules["__main__"].__spec__):
        # A worker cannot unpickle the cached functions of a script, but it can import them.
        replicate = getattr(import_module(script.name), name, replicate)
    jobs = (delayed(_run_cell)(replicate, cell, count, options.work) for cell in cells)
    outcomes = Parallel(options.jobs, return_as="generator")(jobs)
    return zip(cells, tqdm(outcomes, desc=name, total=len(cells), unit="cell"), strict=True)


def _run_cell(replicate: Replicate, cell: Cell, count: int, work: Path) -> dict[str, np.ndarray]:
    key = "-".join(map(str, [replicate.__name__, *cell.values()]))
    path = work / f"{key}-{count}.npz"
    if not path.exists():
        seeds = np.random.SeedSequence(zlib.crc32(key.encode())).spawn(count)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafeguardWarning)
            warnings.simplefilter("ignore", InferenceWarning)
            found = [replicate(np.random.default_rng(seed), **cell) for seed in seeds]
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, **{name: np.array([one[name] for one in found]) for name in found[0]})
        partial.replace(path)
    with np.load(path) as stored:
        return dict(stored)


def means(found: dict[str, np.ndarray]) -> dict[str, float]:
    return pd.DataFrame(found).mean().to_dict()


def save(table: pd.DataFrame, name: str, options: argparse.Namespace, show: bool = True) -> None:
    compression = {"method": "gzip", "mtime": 0} if name.endswith(".gz") else None
    table.to_csv(options.results / name, index=False, float_format="%.4g", compression=compression)
    if show:
        print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n")
