"""The manual's examples run outside a clone, its links resolve, and its tables are current."""

import re
import shlex
from pathlib import Path

import pytest

from benchmarks import report

ROOT = Path(__file__).parent.parent
PAGES = sorted(
    page for folder in (".", "docs", "benchmarks") for page in ROOT.glob(f"{folder}/*.md")
)
# These need a clone, and `.ci/run` covers them.
FOR_A_CLONE = ("pip install", "make ", "python -m benchmarks")


def examples(page):
    """In the page's order: the text of each Python example, and each command's arguments."""
    found = []
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", read(page), re.DOTALL):
        if language == "python":
            found.append(block)
            continue
        for line in block.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "mc2jax":
                found.append(arguments)
            elif line.startswith("python -c"):
                found.append(arguments[1])
            else:
                assert line.startswith(FOR_A_CLONE), f"no test runs `{line}` in {page.name}"
    return found


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def read(page):
    return page.read_text("utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_the_examples_run_in_an_empty_folder(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, name(page), "exec"), names)
        else:
            code, _, errors = cli(*example)
            assert (code, errors) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / (target or page.name)
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def test_the_benchmark_page_shows_every_saved_table_as_saved():
    shown = set(re.findall(r"<!-- (\w+) -->", read(report.PAGE))) - {"end"}
    assert shown == {path.stem for path in report.RESULTS.glob("*.json")}
    assert read(report.PAGE) == report.page_with_saved_tables()
