"""Sphinx settings. Nothing here may need the network."""

import sys
from inspect import cleandoc
from pathlib import Path

from numpydoc.docscrape import NumpyDocString

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import qifsurvey

project = "qifsurvey"
release = version = qifsurvey.__version__

extensions = ["sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "py:obj"

autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

html_show_copyright = False
html_theme_options = {
    "description": "Regression for panel surveys",
    "page_width": "1100px",
    "code_font_size": "0.8em",
}
toc_object_entries_show_parents = "hide"


def list_inherited_attributes(app, what, name, cls, options, lines):
    """Add the attributes that our private base classes describe to a public class."""
    if what != "class":
        return
    bases = [base for base in cls.__mro__[::-1] if base.__module__.startswith("qifsurvey")]
    texts = [cleandoc(base.__doc__) for base in bases if base.__doc__]
    found = [entry for text in texts for entry in NumpyDocString(text)["Attributes"]]
    if found:
        docstring = NumpyDocString("\n".join(lines))
        docstring["Attributes"] = found
        lines[:] = str(docstring).splitlines()


def setup(app):
    app.connect("autodoc-process-docstring", list_inherited_attributes, priority=400)
