"""Settings of the site. Its root is the checkout's, so that one link serves both."""

import sys
from pathlib import Path

import jaxmot

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project, release = "jaxmot", jaxmot.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "sphinx_external_toc",
    "formulas",
    "gallery",
    "reference",
]

include_patterns = ["README.md", "docs/**.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "**/.*", "build"]
external_toc_path = "docs/_site/contents.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_math_renderer = "mathml"
nb_execution_mode = "off"  # `make notebooks` runs them
nb_merge_streams = True

default_role = "literal"
smartquotes = False  # docstrings quote strings that are to be typed
autodoc_class_signature = "separated"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_attr_annotations = False
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "exclude-members": "__init__, __new__"}
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxmot {release}"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_show_search_summary = False  # a page that was opened as a file may not read another
html_sourcelink_suffix = ""  # so that a notebook is downloaded as one
copybutton_exclude = ".gp, .go"  # the prompts and output of a docstring's example
