"""Sphinx's settings for the manual. ``scripts/manual`` builds it."""

import sys
from pathlib import Path

import torch_randkrylov

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = html_title = "torch_randkrylov"
release = torch_randkrylov.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    # In _site.
    "contents",
    "exports",
    "formulas",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The docstrings state types and shapes in words.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
# So that names which share a description stay together.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
maximum_signature_line_length = 200
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path, html_css_files = ["_site/static"], ["manual.css"]
# The excerpts would need a web server, and the site is to work from a folder.
html_show_search_summary = False
html_show_copyright = html_copy_source = False
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True
