"""The figures and tables of the simulation study, from the results of `benchmarks.simulation`."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from benchmarks import harness
from sklearn_geee.plotting._canvas import TAU_LABEL, style

CRITERIA = ["QIC", "CIC", "asymQIC", "asymCIC"]
INTERVALS = ["robust", "bias_reduced", "skew_corrected"]


def facets(
    table: pd.DataFrame, series: str, x: str, y: str, labels: tuple[str, str], ideal: float
) -> plt.Figure:
    """By n and ρ: the mean over the other factors as a line, and their range as a bar."""
    figure, axes = plt.subplots(
        3, 3, figsize=(9.6, 6.6), sharex=True, sharey=True, layout="constrained"
    )
    axes = axes.ravel()
    for ax, ((n, rho), rows) in zip(axes, table.groupby(["n_groups", "rho"]), strict=False):
        ax.axhline(ideal, color="0.45", linewidth=0.7)
        for index, (name, part) in enumerate(rows.groupby(series, sort=False)):
            spread, look = part.groupby(x, sort=False)[y].agg(["min", "mean", "max"]), style(index)
            is_tau = x == "tau"
            places = spread.index if is_tau else pd.RangeIndex(len(spread))
            shifted = places + (index - 1) * (0.02 if is_tau else 0.15)
            ax.vlines(shifted, spread["min"], spread["max"], color=look["color"], linewidth=0.8)
            ax.plot(
                shifted, spread["mean"], label=name, **look | ({} if is_tau else {"linestyle": ""})
            )
            if not is_tau:
                ax.set_xticks(places, spread.index)
        ax.set_title(f"n = {n}, ρ = {rho}", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(labels[0], fontsize="medium")
    figure.supylabel(labels[1], fontsize="medium")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def draw(
    estimates: pd.DataFrame, cells: pd.DataFrame, coverage: pd.DataFrame
) -> dict[str, plt.Figure]:
    slope = estimates.query("term == 'x2'")
    figures = {
        name: facets(slope, "structure", "tau", name, (TAU_LABEL, label), ideal)
        for name, label, ideal in (
            ("bias", "Bias of the slope β₂", 0),
            ("se_over_sd", "Mean robust SE / SD of the slope β₂", 1),
            ("relative_efficiency", "Mean SE of the slope β₂, relative to ar1", 1),
        )
    }
    picks = cells.melt(["n_groups", "rho", "errors"], CRITERIA, "criterion").eval(
        "value = 100 * value"
    )
    figures["selection"] = facets(
        picks, "errors", "criterion", "value", ("Criterion", "Picks ar1 (%)"), 50
    )
    labels = TAU_LABEL, "Coverage of 95% intervals (%)"
    figures["coverage"] = facets(coverage, "interval", "tau", "coverage", labels, 95)
    return figures


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format)}\n")


def tabulate(estimates: pd.DataFrame, cells: pd.DataFrame, coverage: pd.DataFrame) -> None:
    spread = ["min", "mean", "max"]
    show("Fits", cells.groupby("rho")[["fits", "failed", "safeguarded"]].sum())
    show("Steps", cells[["median_steps", "most_steps"]].agg(spread))
    show("|Bias| / SD", (abs(estimates["bias"]) / estimates["sd"]).agg(spread))
    show("SE / SD", estimates.groupby(["errors", "n_groups"])["se_over_sd"].agg(spread))
    slope = estimates.query("term == 'x2' and structure != 'ar1'").groupby(["rho", "structure"])
    show("Relative efficiency of β₂", slope["relative_efficiency"].agg(spread))
    show("Picks ar1 (%)", 100 * cells.groupby(["rho", "n_groups"])[CRITERIA].mean())
    show("Cells above 50%", (cells[CRITERIA] > 0.5).groupby(cells["rho"]).sum())
    better = {name: (cells[f"asym{name}"] > cells[name]).sum() for name in ("QIC", "CIC")}
    show("Cells where the asymmetric form does better", pd.Series(better))
    by_law = coverage.groupby(["errors", "interval"], sort=False)["coverage"]
    show("Coverage (%)", by_law.agg([*spread, "std"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=harness.HERE / "results")
    parser.add_argument("--images", type=Path, default=harness.HERE.parent / "docs" / "images")
    options = parser.parse_args()
    estimates = pd.read_csv(options.results / "simulation_estimates.csv.gz")
    cells = pd.read_csv(options.results / "simulation_cells.csv")
    coverage = pd.concat(
        estimates.assign(interval=name, coverage=100 * estimates[f"cover_{name}"])
        for name in INTERVALS
    )
    tabulate(estimates, cells, coverage)
    for name, figure in draw(estimates, cells, coverage).items():
        figure.savefig(options.images / f"simulation_{name}.png", dpi=100)


if __name__ == "__main__":
    main()
