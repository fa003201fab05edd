"""Builds the manual. `make docs` runs it."""

import re

import torchcep

project, version = "torchcep", torchcep.__version__
html_title = f"torchcep {version}"
html_theme = "furo"
html_show_copyright = html_show_sphinx = False
html_static_path, html_css_files = ["site"], ["tables.css"]
templates_path, exclude_patterns = ["site"], ["site"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_heading_anchors = 3
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

# A name in single backticks links to its entry, if it has one.
default_role = "py:obj"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_custom_sections = ["Shape"]
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

# The pages' links are written for the checkout, where these two files lie above docs/.
LINKS = {r"\.\./CHANGELOG\.md|CHANGELOG\.md": "changelog.md", r"\.\./CONTRIBUTING\.md": "contributing.md", "docs/": ""}


def relink(app, *arguments):
    *_, source = arguments
    for written, on_site in LINKS.items():
        source[0] = re.sub(rf"\]\((?:{written})", f"]({on_site}", source[0])


def setup(app):
    app.connect("source-read", relink)
    app.connect("include-read", relink)
