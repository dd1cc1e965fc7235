"""Sphinx's settings. The source folder is the whole checkout, so that the notebooks are pages where they are."""

from pathlib import Path

import bifax

project = "bifax"
author = "The bifax developers"
copyright = author
release = bifax.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb", "CHANGELOG.md", "CONTRIBUTING.md"]
exclude_patterns = [".*", "site", "bifax", "tests", "benchmarks", "docs/templates"]
templates_path = [str(Path(__file__).with_name("templates"))]  # autosummary would look in the source folder

html_theme = "furo"
html_title = f"bifax {release}"
html_additional_pages = {"index": "redirect.html"}
html_static_path = ["static"]
html_css_files = ["notebooks.css"]
html_copy_source = False
smartquotes = False  # they would turn the primes of formulas into quotation marks, and flags into dashes

myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` stores the outputs

default_role = "py:obj"  # a name in single backticks is code, and a link if the reference has it
autodoc_typehints = "none"  # the docstrings say what each argument takes
napoleon_use_ivar = True
napoleon_attr_annotations = False
