"""Sphinx's settings for the site. `scripts/docs` builds it."""

from mestars_env import __version__

project, release, author = "mestars", __version__, "The mestars authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/runs", "**/.ipynb_checkpoints"]  # what running the tutorials leaves behind
html_theme, html_show_copyright = "furo", False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # quoted values are meant to be copied
nb_execution_mode = "off"  # the notebooks hold their results, and the tests run them

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
