"""Testing a peer, a board or a stream against the rules, and checking a capture."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from emulator.api.repeating import origin_of
from emulator.common.endings import check_ending
from emulator.common.errors import RunError
from emulator.common.files import PathLike, check_writable, reading_once
from emulator.common.text import counted, shortened
from emulator.reports.notebook import html_table
from emulator.reports.pages.case_parts import case_parts
from emulator.reports.pages.contents import ReportContents
from emulator.reports.pages.reportable import Reportable, check_report
from emulator.runtime.boards.address import is_cudaq
from emulator.testing import captures
from emulator.testing.checker.history import Violation
from emulator.testing.junit import CaseOutcome, totals, write_junit
from emulator.testing.suites import SuiteChoice, cases_of, is_bare
from emulator.testing.time_limit import NOT_TRIED

if TYPE_CHECKING:
    import sinter
    import stim

    from emulator.decoding.stream import StreamDecoder


@dataclass(frozen=True)
class ConformanceReport(Reportable):
    """What `conform` gives back. In a notebook it shows as a table.

    Attributes:
        role: The role that was tested.
        peer: The address or the name of what was tested.
        seed: The seed of the generated cases.
        effort: The multiple of generated cases.
        cases: How each case ended.
        passed: How many cases passed.
        failed: How many failed.
        skipped: How many could not be tried.
        not_tried: How many of those were left out because the suite was cut short, which fails it.

    ```py
    with qecloop.serve("receiver") as address:
        report = qecloop.conform("receiver", connect=address, only=["X"])
    assert report.passed == len(report.cases) > 0
    ```
    """

    role: str
    peer: str
    seed: int
    effort: int
    passed: int
    failed: int
    skipped: int
    cases: list[CaseOutcome]
    not_tried: int = 0

    def to_dict(self) -> dict[str, Any]:
        """Returns the command's JSON."""
        rows = [{"rule": row.pop("check"), **row} for row in map(asdict, self.cases)]
        return {"format": 1, **asdict(self), "cases": rows}

    def _contents(self) -> ReportContents:
        tested, tried = f"The {self.role} {self.peer}", counted(self.passed + self.failed, "case")
        answer = [f"{tested} passed all {tried}." if self.passed else f"{tested} passed no case."]
        if self.failed:
            rules = dict.fromkeys(case.check for case in self.cases if case.status == "failed")
            answer = [f"{tested} failed {self.failed:,} of {tried}."]
            answer.append(f"The rules that it broke: {shortened([*rules])}.")
        if self.skipped:
            answer.append(f"Skipped: {counted(self.skipped, 'case')}.")
        if self.not_tried:
            answer.append(f"The suite was cut short, with {self.not_tried:,} of those not tried.")
        examples = {case.check: case.name for case in reversed(self.cases)}
        parts = [*case_parts(self.cases, "cases", lambda case: _rule_label(case, examples))]
        is_bad_news = bool(self.failed) or not self.passed
        return ReportContents("A conformance test", answer, parts, [], self.seed, "", is_bad_news)

    def _repr_html_(self) -> str:
        caption = f"{self.peer}: {self.passed} passed, {self.failed} failed, {self.skipped} skipped"
        return html_table(caption, ([case.status, case.name, case.text] for case in self.cases))


def _rule_label(case: CaseOutcome, examples: dict[str, str]) -> str:
    """Names a rule by its first case, whose name has the rule and a title."""
    return f"{case.check}, as in: {examples[case.check].removeprefix(case.check).lstrip(': ')}"


@reading_once()
def conform(
    role: str,
    circuit: "stim.Circuit | PathLike | None" = None,
    *,
    connect: str | None = None,
    decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
    reference: "str | StreamDecoder | sinter.Decoder | None" = None,
    only: Iterable[str] = (),
    skip: Iterable[str] = (),
    seed: int = 0,
    effort: int = 1,
    timeout: float = 5,
    time_limit: float | None = None,
    error_ratio: float = 2,
    token_file: PathLike | None = None,
    junit: PathLike | None = None,
    report: PathLike | None = None,
    on_case: Callable[[CaseOutcome], None] | None = None,
) -> ConformanceReport:
    """Tests a part of yours against the rules, as `qecloop conform` does.

    A case that fails is reported, and raises nothing.

    Args:
        role: processor, sequencer, receiver, engine or decoder.
        circuit: For a decoder, the circuit that it decodes.
        connect: The address of a peer or a board, `verilog:FILE`, or `cudaq:HOST:PORT`.
        decoder: A stream or a sinter decoder, to be tested in place of a board.
        reference: The decoder whose answers a decoder's are compared with. The default is matching,
            or none for a code that matching cannot decode.
        only: Rules such as "B4", a rule's letter, or words of the titles of the cases to run.
        skip: The same, for cases to leave out.
        seed: Chooses the generated cases.
        effort: How many times as many generated cases to run. 0 runs only the written ones.
        timeout: The seconds that it has for each answer.
        time_limit: The seconds for all cases, after which the suite is cut short and fails. The
            default is 300, and more with a higher `effort` or `timeout`, or on a slow link.
        error_ratio: How many times the logical errors of the reference a decoder may make.
        token_file: A file with the token that a peer asks for.
        junit: A file in which to save the outcomes as JUnit XML.
        report: An .html file for the result on one page.
        on_case: Is called with each outcome as it is known.

    ```py
    with qecloop.serve("receiver") as address:
        assert qecloop.conform("receiver", connect=address, only=["X"]).failed == 0
    ```
    """
    only, skip = ((words,) if isinstance(words, str) else tuple(words) for words in (only, skip))
    origin = origin_of(conform, locals())
    cases = cases_of(role, is_bare(role, connect), only, skip, seed, effort, is_cudaq(connect))
    if not cases:
        raise RunError(f"no case is selected; `qecloop conform {role} --list` names them")
    choice = SuiteChoice(
        role=role,
        circuit=circuit,
        connect=connect,
        decoder=decoder if role == "decoder" else None,
        reference=reference,
        seed=seed,
        effort=effort,
        timeout=timeout,
        time_limit=time_limit,
        error_ratio=error_ratio,
        token_file=token_file,
    )
    if junit:
        check_writable(junit)
        check_ending(junit, "--junit saves XML", ".xml")
    check_report(report)
    outcomes = []
    with choice.open() as (where, suite):
        absent = suite.wait_for_peer()
        for outcome in [absent] if absent else filter(None, map(suite.run, cases)):
            outcomes.append(outcome)
            if on_case:
                on_case(outcome)
    if junit:
        write_junit(junit, f"qecloop conform {role}", outcomes)
    not_tried = sum(outcome.text == NOT_TRIED for outcome in outcomes)
    return ConformanceReport(
        role, where, seed, effort, **totals(outcomes), cases=outcomes, not_tried=not_tried
    )._reported(origin, report)


@dataclass(frozen=True)
class Capture:
    """Every frame of a run, as `capture=` has saved them. The file is read as it is needed.

    ```py
    qecloop.Rack(backend="local").run("dec", shots=2, capture="frames.msgpack")
    assert "turn" in {frame["type"] for frame in qecloop.capture("frames.msgpack").frames()}
    ```
    """

    path: PathLike

    def frames(self) -> Iterable[dict[str, Any]]:
        """Yields each frame, with the keys of the wire specification."""
        return captures.read_capture(self.path)

    def lines(self) -> Iterable[str]:
        """Yields a line of text for each frame."""
        return map(captures.describe_frame, self.frames())

    def check(self) -> tuple[int, list[Violation]]:
        """Returns the count of frames, and the `check` and `text` of each rule that they break."""
        return captures.check_capture(self.path)


def capture(file: PathLike) -> Capture:
    """Opens a capture to list or to check it, as `qecloop capture` does.

    ```py
    qecloop.Rack(backend="local").run("dec", shots=2, capture="frames.msgpack")
    count, violations = qecloop.capture("frames.msgpack").check()
    assert count > 0 and not violations
    ```
    """
    return Capture(file)
