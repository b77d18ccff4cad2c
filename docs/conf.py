"""The manual as a site: `sphinx-build -W docs build/html`."""

from contextlib import suppress

import sklearn_geee
from sklearn_geee.datasets import fetch_labor_pain

project, release = "sklearn-geee", sklearn_geee.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False
html_static_path, html_css_files = ["_static"], ["code.css"]
myst_heading_anchors = 3

templates_path, default_role = ["_templates"], "literal"
autodoc_typehints, autosummary_ignore_module_all = "none", False
numpydoc_show_class_members = False

# The build never downloads: without the trial's data, its examples are shown but not run.
examples_to_run = r"[\\/](?!labor)\w+\.py$"
with suppress(OSError):
    fetch_labor_pain(download_if_missing=False)
    examples_to_run = r"\.py$"
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": examples_to_run,
    "within_subsection_order": "ExampleTitleSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
    "min_reported_time": 600,
}


def skip_routing(app, what, name, member, skip, options):
    """scikit-learn documents these, with references that only its own site resolves."""
    return (
        True
        if name.endswith("_request") or name in ("get_metadata_routing", "set_output")
        else None
    )


def setup(app):
    app.connect("autodoc-skip-member", skip_routing)
