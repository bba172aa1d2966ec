"""Asks Icarus or Verilator which modules some Verilog has, with their ports and parameters."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree


@dataclass
class VerilogModule:
    """One module, as a simulator has elaborated it."""

    name: str
    ports: dict[str, bool] = field(default_factory=dict)  # whether each is an input
    parameters: set[str] = field(default_factory=set)
    parts: set[str] = field(default_factory=set)  # the modules that it has instances of


def from_icarus(text: str) -> list[VerilogModule]:
    """Reads what `iverilog -o` has written."""
    modules, scopes = dict[str, VerilogModule](), dict[str, VerilogModule]()
    current = VerilogModule("")
    for line in text.splitlines():
        if scope := re.match(r'(S_\w+) \.scope (\w+)[^,]*, "[^"]*" "([^"]*)".*?(S_\w+)?;', line):
            label, kind, name, parent = scope.groups()
            current, outer = VerilogModule(name), scopes.get(parent, VerilogModule(""))
            if kind == "module":
                current = modules.setdefault(name, current)
                outer.parts.add(name)
            scopes[label] = current if kind == "module" else outer
        elif port := re.match(r'\s*\.port_info \d+ /(\w+) \d+ "([^"]*)"', line):
            current.ports[port[2]] = port[1] == "INPUT"
        elif parameter := re.match(r'P_\w+ \.param/\w+ "([^"]*)" 0 ', line):
            current.parameters.add(parameter[1])
    return [*modules.values()]


def from_verilator_xml(text: str) -> list[VerilogModule]:
    """Reads what `verilator --xml-only` has written, as releases before 5.022 offer only that."""
    elements = [*ElementTree.fromstring(text).iterfind("netlist/module")]
    names = {each.get("name"): each.get("origName", "") for each in elements}
    return [
        VerilogModule(
            each.get("origName", ""),
            {v.get("name", ""): v.get("dir") == "input" for v in each.iterfind("var[@dir]")},
            {v.get("name", "") for v in each.iterfind("var[@param]")},
            {names.get(part.get("defName"), "") for part in each.iter("instance")},
        )
        for each in elements
    ]


def from_verilator_json(text: str) -> list[VerilogModule]:
    """Reads what `verilator --json-only` has written."""
    nodes = [each for each in json.loads(text)["modulesp"] if each["type"] == "MODULE"]
    names = {each["addr"]: each["origName"] for each in nodes}
    modules = [VerilogModule(each["origName"]) for each in nodes]
    for module, node in zip(modules, nodes, strict=True):
        for each in (each for each in node.get("stmtsp", ()) if each["type"] == "VAR"):
            if each["direction"] != "NONE":
                module.ports[each["name"]] = each["direction"] == "INPUT"
            elif each["varType"] == "GPARAM":
                module.parameters.add(each["name"])
        module.parts = {names.get(each, "") for each in _instances(node)}
    return modules


def _instances(node: dict[str, Any]) -> Iterator[str]:
    if node["type"] == "CELL":
        yield node["modp"]
    for children in (each for each in node.values() if isinstance(each, list)):
        yield from (a for child in children if isinstance(child, dict) for a in _instances(child))
