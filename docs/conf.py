"""The manual as a site: ``make docs``."""

from cidflow import __version__

project, release = "cidflow", __version__
html_title, html_theme, html_show_copyright = "cidflow", "furo", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "exclude-members": "model_config, model_post_init"}
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
