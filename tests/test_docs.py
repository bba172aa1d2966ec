"""The manual's examples print what it shows, and its links lead somewhere."""

import inspect
import re
import tomllib

import pytest

import qecloop
from tests import command_reference, reference
from tests.manual import BLOCK, PAGES, Reader
from tests.support import ROOT, needs

MARKS = {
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
        if page.stem == "README":  # whose reader may have only a wheel
            for link in [*tmp_path.iterdir()]:
                link.unlink()
        for block in BLOCK.finditer(page.read_text()):
            assert without_speeds(reader.follow(block)) == without_speeds(block[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_python_reference_is_made_from_the_docstrings():
    assert reference.PAGE.read_text() == reference.text(), "run `python -m tests.manual`"


@pytest.mark.parametrize("name", reference.PUBLIC)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (block,) = reference.EXAMPLE.findall(inspect.cleandoc(reference.PUBLIC[name].__doc__))
    example = block.removeprefix("```py").removesuffix("```")
    assert "assert " in example or "with pytest." in example
    exec(reference.IMPORTS + example, {})


def test_the_command_reference_is_made_from_the_help():
    made = command_reference.text()
    assert command_reference.PAGE.read_text() == made, "run `python -m tests.manual`"


def test_the_readme_links_to_every_page():
    linked = {ROOT / path for path in re.findall(r"\]\(([^)#]+)", PAGES[0].read_text())}
    assert set(PAGES[1:]) <= linked


@pytest.mark.parametrize(("column", "for_circuits"), [(0, True), (1, False)])
def test_the_table_of_default_times_has_the_racks_values(column, for_circuits):
    page = (ROOT / "docs" / "reference" / "rack.md").read_text()
    rows = re.findall(r"^\| `(\w+)\.(\w+_ns)` \|[^|]*\|([^|]*)\|([^|]*)\|", page, re.M)
    rack = tomllib.loads(qecloop.config(circuit=for_circuits))
    shown = {(section, key): cells[column].strip() for section, key, *cells in rows}
    assert {("timing", key) for key in rack["timing"]} <= shown.keys()
    for (section, key), cell in shown.items():
        if cell and key in rack.get(section, {}):  # `config` leaves out unused sections
            assert rack[section][key] == int(cell.replace(",", "")), key
