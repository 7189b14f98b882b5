"""Sphinx settings."""

import os

import stablepca

project = "stablepca"
author = "The stablepca developers"
copyright = author
release = stablepca.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
]
exclude_patterns = ["_build"]
default_role = "literal"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
# Unlike the default, these keep entries that name several attributes, and trailing underscores.
napoleon_custom_sections = [("Attributes", "params_style")]
strip_signature_backslash = True
napoleon_use_rtype = False
napoleon_preprocess_types = True
napoleon_type_aliases = {"AnnData": "~anndata.AnnData"}
templates_path = ["_templates"]

# Linking to other manuals means downloading their indexes. Unless asked to, the build makes no
# request, and shows those names as text.
if os.environ.get("READTHEDOCS") or os.environ.get("STABLEPCA_LINK_MANUALS"):
    intersphinx_mapping = {
        "anndata": ("https://anndata.scverse.org/en/stable/", None),
        "scanpy": ("https://scanpy.scverse.org/en/stable/", None),
        "sklearn": ("https://scikit-learn.org/stable/", None),
    }
    intersphinx_timeout = 30

myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_timeout = 1200  # umap-learn can compile for five minutes on shared, slow cores
nb_execution_raise_on_error = True
nb_merge_streams = True
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # umap-learn asks for widgets
os.environ["TQDM_MININTERVAL"] = "1e9"  # a page would keep every frame of a progress bar
os.environ.pop("MPLBACKEND", None)  # any backend but the notebook's own would drop the figures

html_theme = "sphinx_book_theme"
html_title = "stablepca"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_theme_options = {"navbar_persistent": []}  # the sidebar has a search box already
copybutton_prompt_text = r">>> |\.\.\. |\$ "
copybutton_prompt_is_regexp = True
