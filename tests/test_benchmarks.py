"""Each benchmark runs in its quick mode. Nothing here is timed."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.benchmarks

ROOT = Path(__file__).parent.parent


def run(name, *arguments):
    command = [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("name", "result"),
    [
        ("agreement", "agreement"),
        ("optimal_weights", "optimal_weights"),
        ("trust", "trust"),
        ("beyond_memory", "beyond_memory"),
        ("assumptions", "two_way"),
        ("averages", "averages"),
        ("charts", "charts"),
        ("backtests", "backtests"),
        ("dropout", "dropout"),
        ("efficiency", "loglinear"),
        ("families", "families"),
        ("intervals", "intervals"),
        ("near_ties", "near_ties"),
        ("quantiles", "quantiles"),
        ("rejection_rates", "rejection_rates"),
        ("selection", "selection"),
        ("timing", "timing"),
        ("smooths", "smooths"),
        ("smooth_inference", "smooth_bands"),
        ("fixed_effects", "fixed_effects"),
    ],
)
def test_quick_mode(name, result, tmp_path):
    run(name, "--quick", "--work", tmp_path)
    committed = pd.read_csv(ROOT / "benchmarks" / "results" / f"{result}.csv")
    assert list(pd.read_csv(tmp_path / f"{result}.csv")) == list(committed)


def test_the_simulation_is_seeded_and_resumes(tmp_path):
    run("simulation", "--quick", "--work", tmp_path, "--jobs", 2)
    result = tmp_path / "simulation_estimates.csv.gz"
    first, (lost, *kept) = result.read_bytes(), tmp_path.glob("*.npz")
    written = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    run("simulation", "--quick", "--work", tmp_path, "--jobs", 1)
    assert result.read_bytes() == first
    assert [path.stat().st_mtime_ns for path in kept] == written


def test_the_report_of_the_committed_results(tmp_path):
    run("simulation_report", "--images", tmp_path)
    committed = {path.name for path in ROOT.glob("docs/images/simulation_*.png")}
    assert {path.name for path in tmp_path.iterdir()} == committed
