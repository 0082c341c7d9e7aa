"""Sphinx settings. The tutorials are converted to notebooks here, and run during the build."""

import os
import shutil
from pathlib import Path

import jupytext
from docutils import nodes
from latex2mathml.converter import convert
from nbformat.v4 import new_markdown_cell

import fdmix

DOCS = Path(__file__).parent

project = "fdmix"
author = "The fdmix developers"
copyright = author
release = fdmix.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "literal"

myst_enable_extensions = ["amsmath", "colon_fence", "dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"  # browsers draw it themselves, so the site needs no network
html_title = f"fdmix {release}"
html_static_path = ["_static"]
html_css_files = ["custom.css"]

nb_execution_mode = "force"
nb_execution_timeout = -1
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_excludepatterns = []
nb_merge_streams = True
# A static page shows no progress bars, so tqdm need not ask for widgets either.
os.environ.setdefault("TQDM_DELAY", "1000000")
os.environ.setdefault("PYTHONWARNINGS", "ignore:IProgress not found")

REDUCED = """```{note}
This page was run with `FDMIX_REDUCED=1`. Its chains are too short to rely on, as their warnings
say. Without that setting, the same code runs at full size.
```"""
NOT_RUN = """```{note}
This page was not run, so it shows no results. To run it with the manual, set `FDMIX_DATA` to a
folder that holds `Teeth.rda` and `PDdata.rda`.
```"""


def has_periodontal_data():
    folder = os.environ.get("FDMIX_DATA")
    return folder and all((Path(folder) / name).is_file() for name in ("Teeth.rda", "PDdata.rda"))


def write_notebooks(target):
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    for source in (DOCS.parent / "tutorials").glob("*.py"):
        notebook, path = jupytext.read(source), target / f"{source.stem}.ipynb"
        if source.stem == "periodontal" and not has_periodontal_data():
            nb_execution_excludepatterns.append(path.name)
            notebook.cells.insert(1, new_markdown_cell(NOT_RUN))
        elif os.environ.get("FDMIX_REDUCED"):
            notebook.cells.insert(1, new_markdown_cell(REDUCED))
        jupytext.write(notebook, path)


def write_math(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))


write_notebooks(DOCS / "tutorials")
