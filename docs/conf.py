"""The site is built from the top of the repository, so that links work there and here alike."""

from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx_gallery.scrapers import figure_rst

from missingdyn import __version__
from missingdyn.options import FIT_OPTIONS

project, release = "missingdyn", __version__
root_doc = "docs/index"
include_patterns = ["*.md", "config/README.md", "docs/**", "results/reference/*.md"]
exclude_patterns = ["docs/_build", "docs/examples"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_custom_sections = [(title, "params_style") for title in FIT_OPTIONS]
napoleon_use_rtype = False
default_role = "code"
smartquotes = False  # it would turn the dashes of a flag into one
# The gallery would also warn of a space in any folder above the clone, which breaks no link.
suppress_warnings = ["config.cache", "sphinx_gallery.space_in_filename"]
html_theme = "furo"
html_title = "missingdyn"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]


def picture_of_example(block, state, settings):
    """Each example leaves its one picture in the variable `figure`."""
    figure = state["example_globals"].pop("figure", None)
    if figure is None:
        return ""
    path = next(state["image_path_iterator"])
    figure.savefig(path, dpi=140)
    return figure_rst([path], settings["src_dir"])


sphinx_gallery_conf = {
    "examples_dirs": "docs/examples",
    "gallery_dirs": "docs/gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": (picture_of_example,),
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
}


def equation(writer, node):
    """As MathML, which browsers typeset with no script or font from elsewhere."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def front_door(app, exception):
    page = '<meta http-equiv="refresh" content="0; url=docs/index.html">'
    Path(app.outdir, "index.html").write_text(page)


def setup(app):
    app.add_html_math_renderer("mathml", (equation, None), (equation, None))
    app.connect("build-finished", front_door)
