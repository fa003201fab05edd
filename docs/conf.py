"""Builds the manual. `make docs` runs it."""

import inspect
import re

from sphinx.util.inspect import stringify_signature

import torchcep

project, version = "torchcep", torchcep.__version__
html_title = f"torchcep {version}"
html_theme = "furo"
html_show_copyright = html_show_sphinx = False
html_static_path, html_css_files = ["site"], ["layout.css"]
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


def signature_of_constructor(app, kind, name, member, options, signature, returned):
    """Sphinx would show that of ``__new__``, which only records the arguments."""
    if kind != "class" or not issubclass(member, torchcep.stages.Stage | torchcep.BaseFrontEnd):
        return None
    _, *parameters = inspect.signature(member.__init__).parameters.values()
    shown = stringify_signature(inspect.Signature(parameters), show_annotation=False)
    return "" if member is torchcep.BaseFrontEnd else re.sub(r"<built-in method (\w+) .*?>", r"torch.\1", shown), None


def link_across_modules(app, env, node, text):
    for scope in ("torchcep", "torchcep.stages", "torchcep.compat", "torchcep.export"):
        name = f"{scope}.{node['reftarget']}"
        if node["reftarget"][:1].isupper() and name in env.domains["py"].objects:
            return env.domains["py"].resolve_xref(env, node["refdoc"], app.builder, "obj", name, node, text)
    return None


def setup(app):
    app.connect("autodoc-process-signature", signature_of_constructor)
    app.connect("missing-reference", link_across_modules)
    app.connect("source-read", relink)
    app.connect("include-read", relink)
