"""Build with: sphinx-build docs docs/_build"""

import sktmle

project, release = "sktmle", sktmle.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,BaseException,ClassifierMixin,RegressorMixin",
}
autodoc_default_options["exclude-members"] = (
    "set_fit_request,set_score_request,set_predict_request,set_split_request,get_metadata_routing"
)
napoleon_use_ivar = True
html_theme_options = {"page_width": "1200px", "body_max_width": "none", "code_font_size": "0.8em"}
