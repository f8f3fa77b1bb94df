import importlib.metadata

project = "sionna_fris"
author = "The sionna_fris developers"
copyright = f"2026, {author}"
release = importlib.metadata.version("sionna-fris")

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

plot_formats = [("png", 130)]
plot_html_show_formats = False
plot_html_show_source_link = False

html_theme = "furo"
html_title = f"sionna_fris {release}"
