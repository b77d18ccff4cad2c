"""Every example script runs, and so does every Python block of the README and the docs."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# What each script must print, and how many figures it saves.
EXAMPLES = {
    "expectiles_and_quantiles": (["at 0.9: 1.99, with 87% below"], 1),
    "growth_curves": (["12 217 2.89 1.00", "0.95 0.96 0.76 1.00"], 2),
    "castle_doctrine": (["0.5 0.069 -0.069 0.246", "Pre-trend test: F(3, 31) = 1.189"], 1),
    "labor_pain": (["95.47", "88.26", "87.21", "Correlation ar1"], 7),
    "labor_pain_revisited": (["-55.2", "-53.2", "-51.4", "1.0 to 3.7"], 2),
    "mean_and_expectiles": (["Five expectiles"], 1),
    "medical_costs": (["mean $173, 0 below zero"], 1),
    "seizure_counts": (["F(1, 14.5)"], 1),
    "shared_effects": (["2.5 times as large"], 1),
    "union_premium": (["Correlation ar1", "0.1 0.106 (0.064, 0.147)", "0.9 -0.077"], 1),
    "union_wages": (["0.1 0.103 0.020 0.187 0.5 0.083 0.037 0.130", "0.9 0.145 0.047 0.244"], 1),
    "wage_forecasts": (["0.11 at 0.5", "0.50 at 0.5"], 1),
    "workflows": (["Permutation importance"], 1),
}


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, request, capsys):
    if "fetch_labor_pain" in script.read_text(encoding="utf-8"):
        request.getfixturevalue("labor")
    runpy.run_path(str(script), run_name="__main__")
    phrases, n_figures = EXAMPLES[script.stem]
    printed = " ".join(capsys.readouterr().out.split())
    assert [phrase for phrase in phrases if phrase not in printed] == []
    assert len(list(Path("figures").glob("*.png"))) == n_figures


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda path: path.stem)
def test_code_blocks(page, request, capsys):
    """A page's blocks run in order. A `text` block after one is what it must print."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    if "fetch_labor_pain(" in "".join(blocks(page)):
        request.getfixturevalue("labor")
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
        shown = re.match(r"```\n\n```text\n(.*?)```", text.partition(block)[2], re.S)
        printed = capsys.readouterr().out
        assert shown is None or shown[1].split() == printed.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_image_is_shown():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [image.name for image in ROOT.glob("docs/images/*") if image.name not in text] == []
