"""How Sphinx builds the manual."""

from prosgpv import __version__

project, release, copyright = "prosgpv", __version__, "the prosgpv developers"
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
html_theme = "furo"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the tutorial
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
default_role = "literal"
