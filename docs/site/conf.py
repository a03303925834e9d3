"""Sphinx's settings. The source folder is the repository, so the pages' relative links hold."""

import sys
from pathlib import Path

import pymc_partitions

sys.path.insert(0, str(Path(__file__).parent))

project = "pymc_partitions"
release = version = pymc_partitions.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "navigation"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/site/*.rst", "examples/*.ipynb"]
exclude_patterns = [".*", "build", "output"]
myst_heading_anchors = 3
nb_execution_mode = "off"

default_role = "code"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "pymc_sphinx_theme"
html_title = project
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = False
html_sidebars = {"README": [], "docs/site/gallery": [], "docs/site/reference": []}
html_context = {"default_mode": "light"}
# The theme's defaults search, advertise and count visits for PyMC's own site.
html_theme_options = {
    "use_search_override": False,
    "google_analytics_id": "",
    "navbar_start": ["navbar-logo"],
    "navbar_end": [],
    "secondary_sidebar_items": ["page-toc"],
}
