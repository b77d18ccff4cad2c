"""A fit on two Dask workers to Parquet files: beyond their memory, and well within it."""

import pickle
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, sleep
from typing import Any
from unittest.mock import patch

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from sklearn.base import clone

from benchmarks import harness, workloads
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee._dask.panel import DaskPanel

WORKER_BYTES = {"spilling": 1_200_000_000, "ample": 8_000_000_000}
SINGLE = ExpectileGEERegressor(0.9, correlation="ar1", group_column="id", time_column="visit")
ESTIMATORS = {"ar1, τ = 0.9": SINGLE, "ar1, nine τ": ExpectileGridRegressor(SINGLE)}


def write_files(folder: Path, n_files: int, n_rows: int) -> None:
    """Each pair of files holds the same clusters, with their rows dealt out at random."""
    for first in range(0, n_files, 2):
        data = workloads.visits(2 * n_rows, 20, seed=first)
        frame = pd.DataFrame(data.X).add_prefix("x")
        frame = frame.assign(id=data.groups + first * n_rows, visit=data.time, y=data.y)
        frame = frame.sample(frac=1, random_state=first, ignore_index=True)
        for k in (0, 1):
            frame[k::2].to_parquet(folder / f"{first + k:04d}.parquet", index=False)


def loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return (counters.get("lo") or counters["lo0"]).bytes_sent


def spilled_bytes_read(client: Client) -> float:
    sleep(1)  # the workers report with their next heartbeat
    metrics = client.cluster.scheduler.cumulative_worker_metrics
    ours = (key for key in metrics if "geee" in str(key[1]) and key[2:] == ("disk-read", "bytes"))
    return sum(metrics[key] for key in ours)


def measure(client: Client, estimator: Any, folder: Path) -> dict[str, Any]:
    frame, passes, one_pass = dd.read_parquet(folder), [], DaskPanel._sum

    def counted(panel: DaskPanel, job: Any) -> Any:
        began = perf_counter(), loopback_bytes()
        total = one_pass(panel, job)
        passes.append((*began, len(pickle.dumps(total))))
        return total

    read, start, sent = spilled_bytes_read(client), perf_counter(), loopback_bytes()
    with patch.object(DaskPanel, "_sum", counted):
        estimator.fit(frame, "y")
    times, traffic, sums = np.transpose(passes)
    return {
        "seconds": perf_counter() - start,
        "seconds_to_read_and_shuffle": times[0] - start,
        "passes": len(passes),
        "network_mb_to_shuffle": (traffic[0] - sent) / 1e6,
        "network_mb_after": (loopback_bytes() - traffic[0]) / 1e6,
        "sums_to_client_mb": sums.sum() / 1e6,
        "spill_read_mb": (spilled_bytes_read(client) - read) / 1e6,
        "figures": figures(estimator),
    }


def figures(estimator: Any) -> pd.DataFrame:
    return estimator.coef_table()[["estimate", "std_error"]]


def on_dask(folder: Path, memory: str) -> list[dict[str, Any]]:
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": WORKER_BYTES[memory]}
    with (
        LocalCluster(**workers, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        return [
            {"memory": memory, "fit": name} | measure(client, clone(estimator), folder)
            for name, estimator in ESTIMATORS.items()
        ]


def compare_with_memory(rows: list[dict[str, Any]], frame: pd.DataFrame) -> None:
    """Replace each row's figures by their distance from the fit in memory, in standard errors."""
    for name, estimator in ESTIMATORS.items():
        start = perf_counter()
        whole = figures(clone(estimator).fit(frame, "y"))
        seconds = perf_counter() - start
        for row in (row for row in rows if row["fit"] == name):
            row["seconds_in_memory"] = seconds
            gaps = (row.pop("figures") - whole).abs().div(whole["std_error"], axis=0)
            row["disagreement"] = gaps.max(axis=None)


def main() -> None:
    options = harness.parse(__doc__)
    n_files, n_rows = (2, 2000) if options.quick else (80, 250_000)
    with TemporaryDirectory(dir=options.work) as name:
        folder = Path(name)
        write_files(folder, n_files, n_rows)
        sizes = {
            "rows": n_files * n_rows,
            "parquet_mb": sum(path.stat().st_size for path in folder.iterdir()) / 1e6,
        }
        rows = [sizes | row for memory in WORKER_BYTES for row in on_dask(folder, memory)]
        compare_with_memory(rows, pd.read_parquet(folder))
    harness.save(pd.DataFrame(rows), "beyond_memory.csv", options)


if __name__ == "__main__":
    main()
