"""Holds the outcomes of cases, and writes the JUnit XML that CI systems read."""

import re
from dataclasses import dataclass
from xml.etree import ElementTree

from emulator.common.files import PathLike, write_file

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass
class CaseOutcome:
    """How one conformance case or stress scenario ended.

    Attributes:
        name: The case's rule and title, or the scenario's name.
        status: passed, failed or skipped.
        check: The rule or the invariant that it tests, or that was broken.
        text: Why it failed or was skipped.
        seconds: How long it took.
        replay: The command that runs it again, if it failed.

    ```py
    (outcome,) = qecloop.Rack(backend="local").stress(scenarios=1, seed=1).outcomes
    assert outcome.status == "passed"
    ```
    """

    name: str
    status: str = "passed"
    check: str = ""
    text: str = ""
    seconds: float = 0.0
    replay: str = ""


def totals(outcomes: list[CaseOutcome]) -> dict[str, int]:
    statuses = [outcome.status for outcome in outcomes]
    return {status: statuses.count(status) for status in ("passed", "failed", "skipped")}


def write_junit(path: PathLike, title: str, outcomes: list[CaseOutcome]) -> None:
    def clean(text: str) -> str:
        return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], text)

    counts, root = totals(outcomes), ElementTree.Element("testsuites")
    figures = {"tests": len(outcomes), "failures": counts["failed"], "errors": 0}
    figures["skipped"] = counts["skipped"]
    suite = ElementTree.SubElement(root, "testsuite", {k: str(v) for k, v in figures.items()})
    suite.attrib |= {"name": clean(title), "time": f"{sum(v.seconds for v in outcomes):.3f}"}
    for outcome in outcomes:
        names = {
            "classname": clean(title),
            "name": clean(outcome.name),
            "time": f"{outcome.seconds:.3f}",
        }
        case = ElementTree.SubElement(suite, "testcase", names)
        if outcome.status != "passed":
            tag = "failure" if outcome.status == "failed" else "skipped"
            headline = clean(f"{outcome.check}: {outcome.text}".partition("\n")[0])
            ElementTree.SubElement(case, tag, message=headline).text = clean(outcome.text)
    ElementTree.indent(root)
    write_file(path, ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
