"""Picks cases, and runs each on a connection of its own."""

import shlex
import time
from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

from emulator.common.errors import InputError, whole_number
from emulator.common.text import nearest, printable
from emulator.runtime.peers.channel import PeerError, SilentError
from emulator.runtime.peers.session import ROLES
from emulator.testing.conformance import (  # noqa: F401 - each registers its cases
    processor_cases,
    program_cases,
    sequencer_cases,
    small_cases,
)
from emulator.testing.conformance.bench import Bench, Case, Mismatch, NotApplicable, Peer, shown
from emulator.testing.conformance.generated.cases import generated_cases
from emulator.testing.conformance.wire_cases import CASES
from emulator.testing.junit import CaseOutcome

NOT_TRIED = "not tried, as the peer does not answer"
_ORDER = "HFLMTCRPSXEWG"
_MAX_SILENT = 5  # cases in a row in which the peer is silent; the rest are not tried
_MAX_SHRUNK, _SHRINK_S = 3, 10  # failures in a run, and the seconds for each
_START_S = 5
_MAX_EFFORT = 1000


class _Named(Protocol):
    @property
    def rule(self) -> str: ...

    @property
    def name(self) -> str: ...


C = TypeVar("C", bound=_Named)


def check_role(role: str) -> None:
    if role not in ROLES:
        raise InputError(f"{role!r} is no role; {nearest(role, [*ROLES, 'decoder'])}")


def check_choice(seed: int, effort: int) -> None:
    whole_number(seed, "--seed", 0, (1 << 64) - 1)
    whole_number(effort, "--effort", 0, _MAX_EFFORT)


def chosen_cases(cases: Iterable[C], only: Iterable[str], skip: Iterable[str]) -> list[C]:
    """A pattern is a rule, a rule's letter, or words from a case's title."""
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
    own = (case for case in (*CASES, *generated_cases(role, seed, effort)) if role in case.roles)
    cases = chosen_cases(own, only, skip)
    return sorted(cases, key=lambda case: (_ORDER.index(case.rule[0]), int(case.rule[1:])))


def wait_for(peer: Peer) -> CaseOutcome | None:
    """Gives a server that is still starting some seconds. Returns a failure if none is there."""
    deadline = time.monotonic() + _START_S
    while True:
        try:
            Bench(peer).channel.close()
            return None
        except PeerError as error:
            if time.monotonic() > deadline:
                return CaseOutcome("F7 the peer can be reached", "failed", "F7", str(error))
        time.sleep(0.1)


def run_case(case: Case, peer: Peer, shrinks: bool = True, replay: str = "") -> CaseOutcome:
    """`replay` is the command that runs this peer's cases, which a failure narrows to this one."""
    return _run_case(case, peer, shrinks, replay)[0]


def _run_case(case: Case, peer: Peer, shrinks: bool, replay: str) -> tuple[CaseOutcome, bool]:
    """Also returns whether the case failed as the peer fell silent."""
    is_silence = False
    outcome, started, bench = CaseOutcome(case.name, check=case.rule), time.perf_counter(), None
    try:
        bench = Bench(peer, _SHRINK_S * (6 if peer.address.serial else 1) * shrinks)
        case.test(bench)
    except NotApplicable as reason:
        outcome.status, outcome.text = "skipped", str(reason)
    except Mismatch as mismatch:
        outcome.status, outcome.text = "failed", str(mismatch)
        outcome.check, is_silence = mismatch.rule or case.rule, mismatch.is_silence
    except (PeerError, LookupError, TypeError, AttributeError) as error:
        odd = f"its answer has not the form that the rule gives ({printable(repr(error))})"
        outcome.status, outcome.text = "failed", str(error) if isinstance(error, PeerError) else odd
        is_silence = isinstance(error, SilentError)
        if bench:
            outcome.text += f"\nlast bytes received: {shown(bench.channel.received)}"
    finally:
        if bench:
            bench.channel.close()
    if replay and outcome.status == "failed":
        outcome.replay = f"{replay} --only {shlex.quote(case.name)}"
        outcome.text += f"\nReplay: {outcome.replay}"
    outcome.seconds = time.perf_counter() - started
    return outcome, is_silence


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
    return shlex.join(map(str, words + ["--token-file", token_file] * bool(token_file)))


def run_cases(cases: list[Case], peer: Peer, replay: str = "") -> Iterator[CaseOutcome]:
    """An absent peer is one failure. Once a peer has stopped answering, the rest are skipped."""
    if absent := wait_for(peer):
        yield absent
        return
    silent = shrunk = 0
    for case in cases:
        if silent >= _MAX_SILENT:
            yield CaseOutcome(case.name, "skipped", case.rule, NOT_TRIED)
            continue
        outcome, is_silence = _run_case(case, peer, shrunk < _MAX_SHRUNK, replay)
        if outcome.status == "failed":
            shrunk += case.rule == "G1"  # only generated cases are shrunk
            gone = run_case(CASES[0], peer).status == "failed"
            silent = _MAX_SILENT if gone else silent + 1 if is_silence else 0
        elif outcome.status == "passed":
            silent = 0
        yield outcome
