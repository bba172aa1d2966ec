"""Picks cases, and runs each on a connection of its own."""

import shlex
import time
from collections.abc import Iterable
from typing import Protocol, TypeVar

from emulator.common.arguments import whole_number
from emulator.common.errors import InputError
from emulator.common.text import nearest, printable
from emulator.runtime.peers.channel import PeerError, SilentError
from emulator.runtime.peers.session import ROLES
from emulator.testing.conformance import (  # noqa: F401 - each registers its cases
    processor_cases,
    program_cases,
    sequencer_cases,
    small_cases,
)
from emulator.testing.conformance.bench import (
    Bench,
    Case,
    Mismatch,
    NotApplicable,
    Peer,
    shown,
    with_timeout_option,
)
from emulator.testing.conformance.generated.cases import generated_cases
from emulator.testing.conformance.wire_cases import CASES
from emulator.testing.junit import CaseOutcome
from emulator.testing.time_limit import NOT_TRIED, TimeLimit

_ORDER = "HFLMTCRPSXEWG"
_MAX_SILENT = 5  # cases in a row in which the peer is silent; the rest are not tried
_MAX_SHRUNK, _SHRINK_S = 3, 10  # failures in a run, and the seconds for each
_SERIAL_SHRINK_S = 60
_START_S = 5
_MAX_EFFORT = 1000


class _Named(Protocol):
    """Gives the rule and the name by which a case is selected."""

    @property
    def rule(self) -> str: ...

    @property
    def name(self) -> str: ...


C = TypeVar("C", bound=_Named)


def check_role(role: str) -> None:
    if role not in (roles := [*ROLES, "decoder"]):
        raise InputError(f"{role!r} is no role; {nearest(role, roles)}")


def check_choice(seed: int, effort: int) -> None:
    whole_number(seed, "--seed", 0, (1 << 64) - 1)
    whole_number(effort, "--effort", 0, _MAX_EFFORT)


def chosen_cases(cases: Iterable[C], only: Iterable[str], skip: Iterable[str]) -> list[C]:
    """Filters cases by patterns: a rule, a rule's letter, or words from a case's title."""
    only, skip = list(only), list(skip)

    def matches(case: C, pattern: str) -> bool:
        if pattern[:1].isupper() and (len(pattern) == 1 or pattern[1:].isdecimal()):
            return pattern in (case.rule, case.rule[0])
        return pattern.lower() in case.name.lower()

    return [
        case
        for case in cases
        if (not only or any(matches(case, pattern) for pattern in only))
        and not any(matches(case, pattern) for pattern in skip)
    ]


def select(
    role: str, only: Iterable[str] = (), skip: Iterable[str] = (), seed: int = 0, effort: int = 1
) -> list[Case]:
    check_role(role)
    check_choice(seed, effort)
    for_role = (
        case for case in (*CASES, *generated_cases(role, seed, effort)) if role in case.roles
    )
    cases = chosen_cases(for_role, only, skip)
    return sorted(cases, key=lambda case: (_ORDER.index(case.rule[0]), int(case.rule[1:])))


def _wait_for(peer: Peer) -> CaseOutcome | None:
    deadline = time.monotonic() + _START_S
    while True:
        try:
            Bench(peer, TimeLimit()).channel.close()
            return None
        except PeerError as error:
            if time.monotonic() > deadline:
                return CaseOutcome("F7 the peer can be reached", "failed", "F7", str(error))
        time.sleep(0.1)


def replay_command(peer: Peer, seed: int, effort: int, token_file: object = None) -> str:
    address = peer.address
    where = f"{address}@{address.number}" if address.serial else str(address)
    words = [
        "qecloop",
        "conform",
        peer.role,
        "--connect",
        where,
        "--seed",
        seed,
        "--effort",
        effort,
    ]
    return shlex.join(map(str, words + (["--token-file", token_file] if token_file else [])))


class PeerSuite:
    """Runs cases against one peer, and keeps the bounds on their time and on their shrinking.

    `replay` is the command that runs this peer's cases, which a failure narrows to its own.
    """

    def __init__(
        self, peer: Peer, limit: TimeLimit, replay: str = "", shrinks: bool = True
    ) -> None:
        self.peer, self._limit, self._replay = peer, limit, replay
        self._shrinks_left = _MAX_SHRUNK if shrinks else 0
        self._silent = 0  # cases in a row

    def wait_for_peer(self) -> CaseOutcome | None:
        """Gives a server that is still starting some seconds. Returns a failure if none comes."""
        if not self._is_over and (absent := _wait_for(self.peer)):
            self._silent = _MAX_SILENT
            return absent
        return None

    @property
    def _is_over(self) -> bool:
        return self._silent >= _MAX_SILENT or self._limit.is_cut_short

    def run(self, case: Case) -> CaseOutcome:
        """Skips the case if the peer has stopped answering, or the suite's time is over."""
        if self._is_over:
            return CaseOutcome(case.name, "skipped", case.rule, NOT_TRIED)
        outcome = CaseOutcome(case.name, check=case.rule)
        with self._limit.timing(outcome):
            self._limit.check()
            is_silence = self._attempt(case, outcome, self._limit)
            if outcome.status == "failed":
                self._silent = self._silent + 1 if is_silence else 0
                if not self._is_alive():
                    self._silent = _MAX_SILENT
            elif outcome.status == "passed":
                self._silent = 0
        outcome.text = with_timeout_option(outcome.text)
        if self._replay and outcome.status == "failed":
            outcome.replay = f"{self._replay} --only {shlex.quote(case.name)}"
            outcome.text += f"\nReplay: {outcome.replay}"
        return outcome

    def _is_alive(self) -> bool:
        greeting = CaseOutcome(CASES[0].name)
        self._attempt(CASES[0], greeting, TimeLimit())
        return greeting.status != "failed"

    def _attempt(self, case: Case, outcome: CaseOutcome, limit: TimeLimit) -> bool:
        """Fills the outcome in, and returns whether the case failed as the peer fell silent."""
        bench, shrink_s = None, _SERIAL_SHRINK_S if self.peer.address.serial else _SHRINK_S
        try:
            bench = Bench(self.peer, limit, shrink_s if self._shrinks_left else 0)
            case.test(bench)
        except NotApplicable as reason:
            outcome.status, outcome.text = "skipped", str(reason)
        except Mismatch as mismatch:
            outcome.status, outcome.text = "failed", str(mismatch)
            outcome.check = mismatch.rule or case.rule
            return mismatch.is_silence
        except (PeerError, LookupError, TypeError, AttributeError) as error:
            odd = f"its answer has not the form that the rule gives ({printable(repr(error))})"
            outcome.status = "failed"
            outcome.text = str(error) if isinstance(error, PeerError) else odd
            if bench:
                outcome.text += f"\nlast bytes received: {shown(bench.channel.received)}"
            return isinstance(error, SilentError)
        finally:
            if bench:
                self._shrinks_left -= bench.has_shrunk
                bench.channel.close()
        return False
