"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

import os

import sm_cgmm

# Any backend but the notebook's own would leave the tutorials without their figures.
os.environ.pop("MPLBACKEND", None)

project, release = "sm_cgmm", sm_cgmm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
math_numfig = False
nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 300
autodoc_typehints = "none"
numpydoc_show_class_members = False
