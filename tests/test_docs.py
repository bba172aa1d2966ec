"""The manual's examples print what it shows, and its links lead somewhere."""

import re

import pytest

from tests import reference
from tests.manual import BLOCK, PAGES, Reader
from tests.support import needs

MARKS = {
    "README": [pytest.mark.ray],
    "verilog": [needs("iverilog")],
    "controller": [needs("iverilog"), needs("cc")],
}
EXAMPLES = [
    pytest.param(page, id=page.stem, marks=MARKS.get(page.stem, []))
    for page in PAGES
    if BLOCK.search(page.read_text())
]


def without_speeds(text):
    return re.sub(r"[\d,.]+ shots/s", "", text)


@pytest.mark.parametrize("page", EXAMPLES)
def test_a_page_shows_what_its_commands_print(page, tmp_path):
    with Reader(tmp_path) as reader:
        for block in BLOCK.finditer(page.read_text()):
            assert without_speeds(reader.follow(block)) == without_speeds(block[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_python_reference_is_made_from_the_docstrings():
    assert reference.PAGE.read_text() == reference.text(), "run `python -m tests.manual`"
