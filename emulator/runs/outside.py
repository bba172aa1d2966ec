"""Tracks which components are someone else's, and how their time is kept."""

import contextlib
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from emulator.common.arguments import check_mapping, positive_number
from emulator.common.documents import read_text
from emulator.common.errors import InputError, RunError
from emulator.common.files import PathLike
from emulator.common.text import nearest
from emulator.programs.job import Job
from emulator.runs.boards import ReachedBoard, reaching
from emulator.runtime.boards.address import (
    BoardAddress,
    BoardPlan,
    VerilogBoard,
    clock_mhz,
    is_board,
    is_cudaq,
    parse_board,
)
from emulator.runtime.boards.link import BoardLink
from emulator.runtime.nodes.plans import RingPlan
from emulator.runtime.peers.address import Address, PeerPlan, parse_address
from emulator.runtime.peers.remote import connect
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.frames import DECODER, PROCESSOR

ENGINE = "engine"
Board = BoardAddress | VerilogBoard


class Outside:
    """Holds the components that the user supplies, by name: addresses, or an engine function."""

    def __init__(
        self,
        external: Mapping[str, str | Callable[..., Any]] | None = None,
        token: str = "",
        wall_clock: float | None = None,
        pace_us: float | None = None,
        round_us: float | None = None,
    ) -> None:
        check_mapping(external, "external", '{"engine": "127.0.0.1:7000"}')
        self._token = token
        self.wall_clock = (
            None if wall_clock is None else positive_number(wall_clock, "--wall-clock", 1e9)
        )
        self.pace_us = None if pace_us is None else positive_number(pace_us, "--pace-us", 1e9)
        self.raised: BaseException | None = None  # by the user's own function, in this run
        self.parts = {name: _parse_part(name, where) for name, where in (external or {}).items()}
        self._boards: list[ReachedBoard] = []  # of this run
        if wall_clock and not self.parts:
            raise InputError("--wall-clock times outside components; name one with --external")
        self.round_us = None if round_us is None else positive_number(round_us, "--round-us", 1e7)
        if round_us and (self.has_cudaq or not isinstance(self.parts.get(DECODER), BoardAddress)):
            raise InputError(
                "--round-us paces a circuit's decoder on a socket or a serial line, and neither "
                "Verilog nor the paper's engine nor NVIDIA's calls; name one with --external "
                "decoder=raw:HOST:PORT"
            )
        if round_us and (wall_clock or pace_us):
            raise InputError(
                "--round-us keeps the wall clock itself; drop --wall-clock and --pace-us"
            )
        if {ENGINE, PROCESSOR} <= self.parts.keys():
            raise InputError(f"--external: an outside {PROCESSOR} has its own engine; drop one")
        for name, where in self.parts.items():
            if callable(where) and name != ENGINE:
                raise InputError(f"only the engine can be a function; give {name} an address")

    @property
    def has_serial_port(self) -> bool:
        places = (at.address if isinstance(at, BoardAddress) else at for at in self.parts.values())
        return any(isinstance(place, Address) and place.serial for place in places)

    @property
    def has_cudaq(self) -> bool:
        return any(isinstance(at, BoardAddress) and at.is_cudaq for at in self.parts.values())

    @property
    def has_decoder_board(self) -> bool:
        return any(_is_decoder(name) and isinstance(at, Board) for name, at in self.parts.items())

    def set_clock(self, mhz: object) -> None:
        """Sets the clock of the Verilog module, for later runs."""
        modules = {name: at for name, at in self.parts.items() if isinstance(at, VerilogBoard)}
        if not modules:
            raise InputError("clock_mhz is a Verilog module's; name one with --external")
        self.parts |= {
            name: at._replace(clock_mhz=clock_mhz(mhz, "clock_mhz")) for name, at in modules.items()
        }

    def explained(self, error: RunError) -> str:
        text = str(error)
        for board in self._boards:
            text = board.explained(text)
        return text

    def description(self) -> dict[str, str]:
        """Returns each component's address or its function's name, by the component's name."""
        return {
            name: getattr(at, "__qualname__", type(at).__qualname__) if callable(at) else str(at)
            for name, at in self.parts.items()
        }

    def fingerprint(self) -> str:
        """Tells apart runs that differ in an outside component, as far as that can be seen."""
        modules = (at for at in self.parts.values() if isinstance(at, VerilogBoard))
        texts = [(at.top, [*_sources(at.files)]) for at in modules]
        clock = ("--round-us", self.round_us) if self.round_us else self.wall_clock
        return repr((sorted(self.description().items()), texts, clock)) if self.parts else ""

    def _watched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wraps a function to keep its exception, as its socket would carry only the text."""

        def call(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except Exception as error:
                self.raised = error
                raise

        return call

    @contextlib.contextmanager
    def attach(self, ring: RingPlan, job: Job) -> Iterator[PeerPlan | BoardPlan | None]:
        """Writes the peers into the ring's plans, and hosts a function while the block runs.

        If the job decodes on the host, the processor does not get the engine; the caller does.
        """
        for_host: PeerPlan | BoardPlan | None = None
        self.raised, self._boards = None, []
        known, on_host = [*ring.instruments, ENGINE], job.engine.decodes == "on the host"
        with contextlib.ExitStack() as stack:
            for given, where in self.parts.items():
                name = self._among_tasks(given, where, job) if job.has_tasks else given
                if name not in known:
                    raise InputError(f"--external: the rack has no {name}; {nearest(name, known)}")
                if isinstance(where, BoardAddress | VerilogBoard):
                    board = self._attach_board(name, where, ring, job, stack)
                    for_host = board if on_host else for_host
                    continue
                if name in ring.decoders:
                    raise InputError(
                        f"--external {name} must be raw:HOST:PORT or verilog:FILE, as it "
                        "uses the bare link, or else cudaq:HOST:PORT"
                    )
                token = secrets.token_hex() if callable(where) else self._token
                decodes = name == ENGINE or (name == PROCESSOR and not on_host)
                peer = PeerPlan(
                    address=stack.enter_context(_host(self._watched(where), token))
                    if callable(where)
                    else where,
                    token=token,
                    seconds=job.rack.limits.peer_s,
                    wall_clock=self.wall_clock,
                    needs=[*_needs(name, job, decodes)],
                )
                if name != ENGINE:
                    ring.instruments[name].peer = peer
                elif on_host:
                    for_host, peer.wall_clock = peer, None
                else:
                    ring.instruments[PROCESSOR].engine, ring.processor.outside_engine = peer, True
            ring.instruments[PROCESSOR].pace_s = self.pace_us and self.pace_us / 1e6
            yield for_host

    def _among_tasks(self, name: str, where: object, job: Job) -> str:
        """Returns a part's name in the ring. It refuses what a program of tasks cannot have."""
        if name == PROCESSOR:
            raise InputError(
                f"--external {name}: only qecloop's own processor runs a thread for each task; "
                "drop that, or the tasks"
            )
        if isinstance(where, BoardAddress) and (where.is_udp or self.round_us):
            raise InputError(
                f"--external {name}: a decoder node's jobs need raw:HOST:PORT, a serial line or "
                "verilog:FILE; UDP, NVIDIA's calls and --round-us cannot carry them"
            )
        return DECODER if name == f"{DECODER}.0" and len(job.decoders) == 1 else name

    def _attach_board(
        self, name: str, board: Board, ring: RingPlan, job: Job, stack: contextlib.ExitStack
    ) -> BoardPlan:
        on_host = job.engine.decodes == "on the host"
        wall_clock, seconds = None if on_host else self.wall_clock, job.rack.limits.peer_s
        self._boards.append(stack.enter_context(reaching(name, board, job, seconds, wall_clock)))
        plan = self._boards[-1].plan
        if self.round_us and job.circuit:
            if not job.circuit.round_ns:
                raise InputError(
                    "--round-us needs a circuit of several rounds; add TICKs, or drop it"
                )
            plan.round_s = self.round_us / 1e6
            plan.round_ticks = job.circuit.round_ns * TICKS_PER_NS
        if name in ring.decoders:
            ring.instruments[name].board, ring.decoders[name].is_outside = plan, True
            ring.instruments[PROCESSOR].forwards_results = plan.record is not None
        elif not on_host:
            ring.instruments[PROCESSOR].board, ring.processor.outside_engine = plan, True
        return plan


def _is_decoder(name: str) -> bool:
    """Returns whether a name is the decoder's, or that of one of its nodes."""
    return name.partition(".")[0] == DECODER


def _sources(files: Iterable[PathLike], depth: int = 0) -> Iterator[str]:
    """Yields the text of Verilog files, and of the files beside them that they include."""
    for file in files:
        yield (text := read_text(file))
        named = (Path(file).parent / name for name in re.findall(r'`include\s*"([^"]+)"', text))
        yield from _sources((path for path in named if path.is_file() and depth < 8), depth + 1)


def _parse_part(name: str, where: str | Callable[..., Any]) -> Address | Board | Callable[..., Any]:
    if callable(where):
        return where
    if not is_board(str(where)):
        return parse_address(str(where), f"--external {name}")
    if name != ENGINE and not _is_decoder(name):
        raise InputError(
            f"--external {name}: only the decoder and the engine can use the bare link"
        )
    if name == ENGINE and is_cudaq(str(where)):
        raise InputError("--external engine: NVIDIA's calls are for a circuit's decoder; use raw:")
    return parse_board(str(where), f"--external {name}")


def _needs(name: str, job: Job, decodes: bool) -> Iterator[str]:
    """Yields the keys that a peer's hello must declare. Sequencers run ordinary programs."""
    if decodes and job.streams:
        yield "stream"
    if job.tables and name in (PROCESSOR, *job.instruments.receivers):
        yield "wide"
    if job.tables and name == PROCESSOR and job.tables.has_decisions:
        yield "decisions"
    if job.tables and name == PROCESSOR and job.tables.has_bits:
        yield "bits"


def _host(function: Callable[..., Any], token: str) -> Any:
    """Serves a function in the caller's process, so that it need not be picklable."""
    from emulator.runtime.peers.server import Server
    from emulator.runtime.peers.session import Session

    return Server(lambda: Session(ENGINE, token, function)).in_thread()


def probe(ring: RingPlan) -> None:
    """Greets every peer, so that an absent or unfit one is known before anything starts."""
    for name, plan in ring.instruments.items():
        if plan.board:
            BoardLink(plan.board.name, plan.board.board, plan.board.seconds).close()
        for peer, who, role in (
            (plan.peer, name, plan.settings.role),
            (plan.engine, ENGINE, ENGINE),
        ):
            if peer:
                with contextlib.closing(connect(who, peer)) as channel:
                    channel.greet(role, peer.token, peer.needs)
