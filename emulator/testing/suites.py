"""Chooses the conformance suite for a peer, a board or a stream, and sets it up."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from emulator.common.arguments import positive_number
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.runtime.boards.address import BoardAddress, VerilogBoard, is_board, parse_board
from emulator.runtime.peers.address import parse_address, read_token
from emulator.testing.conformance import suite
from emulator.testing.conformance.bench import Peer
from emulator.testing.junit import CaseOutcome
from emulator.testing.time_limit import DEFAULT_LIMIT_S, SLOW_LINK_FACTOR, TimeLimit

if TYPE_CHECKING:
    import stim

_USUAL_TIMEOUT_S = 5


class Suite(Protocol):
    """Runs cases against one part, within one time limit."""

    def run(self, case: Any) -> CaseOutcome | None:
        """Returns None for a case that is for another kind of decoder, link or circuit."""

    def wait_for_peer(self) -> CaseOutcome | None:
        """Returns a failure if no case can be tried."""


def is_bare(role: str, connect: str | None) -> bool:
    return role == "decoder" or (role == "engine" and is_board(connect or ""))


def cases_of(
    role: str,
    on_bare_link: bool,
    only: Iterable[str],
    skip: Iterable[str],
    seed: int,
    effort: int,
    on_cudaq: bool = False,
) -> list[Any]:
    if on_cudaq and role != "decoder":
        raise InputError(f"NVIDIA's calls are for a decoder; test the {role} without cudaq")
    if not on_bare_link:
        return suite.select(role, only, skip, seed, effort)
    from emulator.testing.boards import cudaq_cases
    from emulator.testing.boards.suite import CASES

    suite.check_choice(seed, effort)
    every: list[Any] = cudaq_cases.CASES if on_cudaq else CASES
    cases = (case for case in every if effort or not case.is_generated)
    return suite.chosen_cases(cases, only, skip)


@dataclass(frozen=True, kw_only=True)
class SuiteChoice:
    """Says what is to be tested, and how. The fields are the arguments of `qecloop.conform`."""

    role: str
    circuit: "stim.Circuit | PathLike | None" = None
    connect: str | None = None
    decoder: object = None
    reference: object = None
    seed: int = 0
    effort: int = 1
    timeout: float = _USUAL_TIMEOUT_S
    time_limit: float | None = None
    error_ratio: float = 2
    token_file: PathLike | None = None
    token: str | None = None  # in place of the file

    def __post_init__(self) -> None:
        if not (math.isfinite(self.timeout) and 0 < self.timeout <= 86_400):
            raise InputError(f"--timeout must be above 0 and at most 86400, got {self.timeout}")
        if self.time_limit is not None:
            positive_number(self.time_limit, "--time-limit", 1e9)
        if self.connect and self.decoder:
            raise InputError("--connect and --decoder each name what is to be tested; drop one")
        if self.connect is None and not self.decoder:
            raise InputError("--connect must say where the peer is, as in 127.0.0.1:7000")

    @contextlib.contextmanager
    def open(self) -> Iterator[tuple[str, Suite]]:
        """Gives the address or the name of what is tested, and its suite."""
        if not is_bare(self.role, self.connect):
            address = parse_address(self.connect or "", "--connect")
            token = read_token(self.token_file) if self.token is None else self.token
            peer = Peer(self.role, address, token, self.timeout)
            replay = suite.replay_command(peer, self.seed, self.effort, self.token_file)
            yield str(address), suite.PeerSuite(peer, self._limit(bool(address.serial)), replay)
            return
        from emulator.decoding.choice import name_of
        from emulator.testing.boards.suite import board_suite, circuit_program, is_slow_link

        board = self._board()
        with board_suite(
            board or self.decoder,
            circuit_program(self.circuit) if self.role == "decoder" else None,
            reference=self.reference,
            seed=self.seed,
            effort=self.effort,
            seconds=self.timeout,
            error_ratio=self.error_ratio,
            limit=self._limit(is_slow_link(board)),
        ) as opened:
            yield str(board or name_of(self.decoder)), opened

    def _board(self) -> BoardAddress | VerilogBoard | None:
        if not self.connect:
            return None
        address = self.connect if is_board(self.connect) else f"raw:{self.connect}"
        return parse_board(address, "--connect")

    def _limit(self, is_slow: bool) -> TimeLimit:
        """Returns the time limit, which by default grows with the effort and the timeout."""
        seconds = DEFAULT_LIMIT_S * max(self.effort, 1) * max(self.timeout / _USUAL_TIMEOUT_S, 1)
        if is_slow:
            seconds *= SLOW_LINK_FACTOR
        return TimeLimit(self.time_limit or seconds)
