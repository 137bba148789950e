"""Sphinx's settings for `make docs`. The site needs no network, and its search works from a folder on disk."""

from bidsapp import __version__

project, release = "boldwash", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_heading_anchors = 3
smartquotes = False  # they would turn the dashes of flags into one
highlight_language = "none"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme = "furo"
html_title = f"boldwash {release}"
html_show_copyright = html_copy_source = False
