"""Verdicts, and the JUnit XML that CI systems read."""

import re
from dataclasses import dataclass
from xml.etree import ElementTree

from emulator.common.files import PathLike, write_file

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass
class CaseOutcome:
    """How one conformance case or stress scenario ended."""

    name: str
    status: str = "passed"  # or failed, or skipped
    check: str = ""  # the rule or invariant
    text: str = ""
    seconds: float = 0.0
    replay: str = ""  # the command that runs it again, if it failed


def totals(verdicts: list[CaseOutcome]) -> dict[str, int]:
    statuses = [each.status for each in verdicts]
    return {status: statuses.count(status) for status in ("passed", "failed", "skipped")}


def write_junit(path: PathLike, title: str, verdicts: list[CaseOutcome]) -> None:
    def clean(text: str) -> str:
        return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], text)

    counts, root = totals(verdicts), ElementTree.Element("testsuites")
    figures = {"tests": len(verdicts), "failures": counts["failed"], "errors": 0}
    figures["skipped"] = counts["skipped"]
    suite = ElementTree.SubElement(root, "testsuite", {k: str(v) for k, v in figures.items()})
    suite.attrib |= {"name": clean(title), "time": f"{sum(v.seconds for v in verdicts):.3f}"}
    for each in verdicts:
        names = {"classname": clean(title), "name": clean(each.name), "time": f"{each.seconds:.3f}"}
        case = ElementTree.SubElement(suite, "testcase", names)
        if each.status != "passed":
            tag = "failure" if each.status == "failed" else "skipped"
            headline = clean(f"{each.check}: {each.text}".partition("\n")[0])
            ElementTree.SubElement(case, tag, message=headline).text = clean(each.text)
    ElementTree.indent(root)
    write_file(path, ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
