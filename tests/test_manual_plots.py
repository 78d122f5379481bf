"""The manual says truly whether a plot returns axes or a figure."""

import re
from pathlib import Path

from mc2jax import plots

DOCS = Path(__file__).parent.parent / "docs"
RETURNS = {
    name: getattr(plots, name).__annotations__["return"].split()[0] for name in plots.__all__
}


def test_the_table_gives_each_plots_return_type():
    rows = re.findall(r"^\| (.*?) \|.* `(Axes|Figure)` \|$", read(DOCS / "files.md"), re.MULTILINE)
    listed = {name: kind for names, kind in rows for name in re.findall(r"\w+", names)}
    assert listed == RETURNS


def test_the_examples_name_a_plot_for_what_it_is():
    pages = "".join(map(read, DOCS.glob("*.md")))
    found = re.findall(r"(\w+) = (?:mc2jax\.)?plots\.(\w+)\(", pages)
    assert found and found == [(RETURNS[plot].lower(), plot) for _, plot in found]


def read(page):
    return page.read_text("utf-8")
