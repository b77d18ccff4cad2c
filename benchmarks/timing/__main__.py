"""Time and memory, as ratios to other software and to an earlier commit."""

import argparse
import warnings
from functools import partial

import pandas as pd
from tqdm.auto import tqdm

from benchmarks import harness
from benchmarks.timing import earlier, fits, growth, tools


def main() -> None:
    extra = argparse.ArgumentParser(add_help=False)
    extra.add_argument("--parts", nargs="+", help="run only these, and keep the others' results")
    extra.add_argument("--commit", default=harness.LAST_RELEASE, help="the earlier one to time")
    options = harness.parse(__doc__, parents=[extra])
    warnings.simplefilter("ignore", UserWarning)
    parts = {
        "earlier": partial(earlier.against_commit, options.commit, options.work),
        "ridge": fits.against_least_squares,
        "peers": fits.against_other_gee,
        "tools": tools.against_nearest_peers,
        "growth": growth.with_ten_times,
    }
    chosen = options.parts or list(parts)
    if unknown := set(chosen) - set(parts):
        raise SystemExit(f"There is no part {unknown.pop()!r}. Choose from {', '.join(parts)}.")
    rows = [
        {"part": name} | row
        for name in tqdm(chosen, desc="timing", unit="part")
        for row in parts[name](options.quick)
    ]
    table, path = pd.DataFrame(rows), options.results / "timing.csv"
    print(table.to_string(index=False, float_format="{:.4g}".format))
    if path.exists():
        stored = pd.read_csv(path)
        table = pd.concat([stored[~stored["part"].isin(chosen)], table])
    harness.save(table, "timing.csv", options, show=False)


if __name__ == "__main__":
    main()
