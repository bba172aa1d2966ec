"""Asks Icarus or Verilator which modules some Verilog has, with their ports and parameters."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree


@dataclass
class VerilogModule:
    """Describes one module, as a simulator has elaborated it."""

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
    names = {element.get("name"): element.get("origName", "") for element in elements}
    return [
        VerilogModule(
            element.get("origName", ""),
            {v.get("name", ""): v.get("dir") == "input" for v in element.iterfind("var[@dir]")},
            {v.get("name", "") for v in element.iterfind("var[@param]")},
            {names.get(part.get("defName"), "") for part in element.iter("instance")},
        )
        for element in elements
    ]


def from_verilator_json(text: str) -> list[VerilogModule]:
    """Reads what `verilator --json-only` has written."""
    nodes = [node for node in json.loads(text)["modulesp"] if node["type"] == "MODULE"]
    names = {node["addr"]: node["origName"] for node in nodes}
    modules = [VerilogModule(node["origName"]) for node in nodes]
    for module, node in zip(modules, nodes, strict=True):
        for variable in (
            statement for statement in node.get("stmtsp", ()) if statement["type"] == "VAR"
        ):
            if variable["direction"] != "NONE":
                module.ports[variable["name"]] = variable["direction"] == "INPUT"
            elif variable["varType"] == "GPARAM":
                module.parameters.add(variable["name"])
        module.parts = {names.get(address, "") for address in _instances(node)}
    return modules


def _instances(node: dict[str, Any]) -> Iterator[str]:
    if node["type"] == "CELL":
        yield node["modp"]
    for children in (value for value in node.values() if isinstance(value, list)):
        yield from (a for child in children if isinstance(child, dict) for a in _instances(child))
