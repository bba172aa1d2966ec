"""The source's modules import each other in one direction, also within a folder."""

import re
from collections import Counter
from graphlib import TopologicalSorter

import grimp

from tests.support import ROOT


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph(
        "emulator", "protocol", exclude_type_checking_imports=True, cache_dir=None
    )
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # raises CycleError, with the circle
    assert order.index("protocol.wire.frames") < order.index("emulator.api.rack")


def test_no_two_classes_have_one_name():
    files = (each for name in ("emulator", "protocol") for each in (ROOT / name).rglob("*.py"))
    names = Counter(
        n for each in files for n in re.findall(r"^class (\w+)", each.read_text(), re.M)
    )
    assert len(names) > 200
    assert [name for name, count in names.items() if count > 1] == []
