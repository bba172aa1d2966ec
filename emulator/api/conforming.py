"""Testing a peer, a board or a stream against the rules, and checking a capture."""

import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from emulator.common.errors import InputError, RunError
from emulator.common.files import PathLike, check_writable
from emulator.reports.notebook import html_table
from emulator.runtime.boards.address import is_board, parse_board
from emulator.runtime.peers.address import parse_address, read_token
from emulator.testing import captures
from emulator.testing.checker.history import Violation
from emulator.testing.conformance import suite
from emulator.testing.conformance.bench import Peer
from emulator.testing.junit import CaseOutcome, totals, write_junit

if TYPE_CHECKING:
    import sinter
    import stim

    from emulator.decoding.stream import StreamDecoder


@dataclass(frozen=True)
class ConformanceReport:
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
    """

    role: str
    peer: str
    seed: int
    effort: int
    passed: int
    failed: int
    skipped: int
    cases: list[CaseOutcome]

    def to_dict(self) -> dict[str, Any]:
        """Returns the command's JSON."""
        rows = [{"rule": row.pop("check"), **row} for row in map(asdict, self.cases)]
        return {"format": 1, **vars(self), "cases": rows}

    def _repr_html_(self) -> str:
        caption = f"{self.peer}: {self.passed} passed, {self.failed} failed, {self.skipped} skipped"
        return html_table(caption, ([each.status, each.name, each.text] for each in self.cases))


def is_bare(role: str, connect: str | None) -> bool:
    return role == "decoder" or (role == "engine" and is_board(connect or ""))


def cases_of(
    role: str, connect: str | None, only: Iterable[str], skip: Iterable[str], seed: int, effort: int
) -> list[Any]:
    if not is_bare(role, connect):
        return suite.select(role, only, skip, seed, effort)
    from emulator.testing.boards.suite import CASES

    suite.check_choice(seed, effort)
    return suite.chosen_cases(
        (each for each in CASES if effort or not each.is_generated), only, skip
    )


def conform(
    role: str,
    circuit: "stim.Circuit | PathLike | None" = None,
    *,
    connect: str | None = None,
    decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
    only: Iterable[str] = (),
    skip: Iterable[str] = (),
    seed: int = 0,
    effort: int = 1,
    timeout: float = 5,
    error_ratio: float = 2,
    token_file: PathLike | None = None,
    junit: PathLike | None = None,
    on_case: Callable[[CaseOutcome], None] | None = None,
) -> ConformanceReport:
    """Tests a part of yours against the rules, as `qecloop conform` does.

    A case that fails is reported, and raises nothing.

    Args:
        role: processor, sequencer, receiver, engine or decoder.
        circuit: For a decoder, the circuit that it decodes.
        connect: The address of a peer or a board, or `verilog:FILE`.
        decoder: A stream or a sinter decoder, to be tested in place of a board.
        only: Rules such as "B4", a rule's letter, or words of the titles of the cases to run.
        skip: The same, for cases to leave out.
        seed: Chooses the generated cases.
        effort: How many times as many generated cases to run. 0 runs only the written ones.
        timeout: The seconds that it has for each answer.
        error_ratio: How many times the logical errors of matching a decoder may make.
        token_file: A file with the token that a peer asks for.
        junit: A file in which to save the outcomes as JUnit XML.
        on_case: Is called with each outcome as it is known.
    """
    only, skip = ([each] if isinstance(each, str) else each for each in (only, skip))
    cases = cases_of(role, connect, only, skip, seed, effort)
    decoder = decoder if role == "decoder" else None
    if not (math.isfinite(timeout) and 0 < timeout <= 86_400):
        raise InputError(f"--timeout must be above 0 and at most 86400, got {timeout}")
    if not cases:
        raise RunError(f"no case is selected; `qecloop conform {role} --list` names them")
    if connect and decoder:
        raise InputError("--connect and --decoder each name what is to be tested; drop one")
    if connect is None and not decoder:
        raise InputError("--connect must say where the peer is, as in 127.0.0.1:7000")
    if junit:
        check_writable(junit)
    if is_bare(role, connect):
        from emulator.api.boards import circuit_program
        from emulator.decoding.choice import name_of
        from emulator.testing.boards.suite import conform_decoder

        board = connect and parse_board(
            connect if is_board(connect) else f"raw:{connect}", "--connect"
        )
        program, where = (
            circuit_program(circuit) if role == "decoder" else None,
            str(board or name_of(decoder)),
        )
        running = conform_decoder(
            cases,
            board or decoder,
            program,
            seed=seed,
            effort=effort,
            seconds=timeout,
            error_ratio=error_ratio,
        )
    else:
        peer = Peer(
            role, parse_address(connect or "", "--connect"), read_token(token_file), timeout
        )
        where = str(peer.address)
        running = suite.run_cases(cases, peer, suite.replay_command(peer, seed, effort, token_file))
    outcomes = []
    for outcome in running:
        outcomes.append(outcome)
        if on_case:
            on_case(outcome)
    if junit:
        write_junit(junit, f"qecloop conform {role}", outcomes)
    return ConformanceReport(role, where, seed, effort, **totals(outcomes), cases=outcomes)


@dataclass(frozen=True)
class Capture:
    """Every frame of a run, as `capture=` has saved them. The file is read as it is needed."""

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
    """Opens a capture to list or to check it, as `qecloop capture` does."""
    return Capture(file)
