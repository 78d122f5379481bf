"""Sphinx's settings for `make docs`. Its sources are the repository's Markdown files, in place."""

import sys
import tomllib
from pathlib import Path

_HERE = Path(__file__).resolve().parent
_ROOT = _HERE.parents[1]
sys.path[:0] = [str(_HERE), str(_ROOT)]

project = "mc2jax"
release = tomllib.loads((_ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "manual_pages",
    "manual_reference",
]

root_doc = "README"
include_patterns = ["*.md", "docs/**", "benchmarks/*.md"]
exclude_patterns = [".*", "build", "dist"]

# Primes in formulas, and the dashes of options, must stay as they are.
smartquotes = False
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
# So that prices are not taken for formulas.
myst_dmath_allow_digits = myst_dmath_allow_space = False
# Pygments has no lexer for model files, which then stay plain.
suppress_warnings = ["misc.highlighting_failure"]

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autosummary_generate = False
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"
# These hold plain sentences and lists of names, where napoleon would look for types.
napoleon_custom_sections = ["Returns", "Yields", ("Attributes", "params_style")]
napoleon_use_param = False

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
