"""Offers a simulated module on a loopback port, so that the rack meets it as it meets any board."""

import contextlib
import socket
from collections.abc import Callable, Iterator
from enum import Enum, auto

from emulator.common.errors import RunError
from emulator.common.scratch import scratch_folder
from emulator.runtime.boards.address import BoardAddress, VerilogBoard
from emulator.runtime.boards.cycle_times import Message, TimedModule
from emulator.runtime.boards.simulator import ModuleError, ModuleProcess
from emulator.runtime.boards.verilog import Memories, build
from emulator.runtime.peers.listener import ANY_LOOPBACK_PORT, Listener
from protocol.bare import MESSAGE_BYTES, pack_messages, unpack_messages
from protocol.wire.message import REQUEST

_PAST_ERRORS = "+verilator+error+limit+2000000000"  # Icarus goes on after an error unasked


class Feeding(Enum):
    """Says how a module gets its messages. Only the first way reports times."""

    AT_THEIR_TIMES = auto()
    BACK_TO_BACK = auto()
    ROUGHLY = auto()  # with idle cycles, and with back-pressure on its answers


class Simulation:
    """Serves a module. Each connection gets simulators of its own, which end with it.

    `failure` says why one ended.
    """

    def __init__(self, command: list[str], clock_mhz: float) -> None:
        self._command, self._clock_mhz = command, clock_mhz
        self._listener = Listener(ANY_LOOPBACK_PORT, self._attend)
        self.address = BoardAddress(self._listener.address)
        self.feeding = Feeding.AT_THEIR_TIMES  # of the next connection
        self.failure = ""
        self._simulators: list[ModuleProcess] = []

    @contextlib.contextmanager
    def serving(self) -> Iterator[None]:
        try:
            with self._listener.in_thread():
                yield
        finally:
            self._listener.join(5)
            for simulator in self._simulators:  # one that has stopped reading holds its thread up
                simulator.kill()
            self._listener.join()

    def unreported_error(self) -> str | None:
        """Returns an error that came after the last answer, as one in a `final` block does."""
        complaints = (simulator.complaint for simulator in self._simulators)
        return None if self.failure else next(filter(None, complaints), None)

    def _attend(self, link: socket.socket) -> None:
        with contextlib.ExitStack() as stack, contextlib.suppress(OSError), link:
            # Someone may only make sure that the board is there.
            reply = self._start(link, stack) if link.recv(1, socket.MSG_PEEK) else None
            unread, held = b"", list[Message]()
            while reply and (data := link.recv(1 << 16)):
                unread += data
                first = len(held)
                held += unpack_messages(unread)
                unread = unread[len(unread) - len(unread) % MESSAGE_BYTES :]
                ends = (n + 1 for n in range(first, len(held)) if held[n][0] == REQUEST)
                try:
                    if end := max(ends, default=0):
                        link.sendall(pack_messages(reply(held[:end])))
                        del held[:end]
                except ModuleError as error:
                    self.failure, reply = str(error), None

    def _start(
        self, link: socket.socket, stack: contextlib.ExitStack
    ) -> Callable[[list[Message]], list[Message]]:
        def start(*options: str, is_quiet: bool = False) -> ModuleProcess:
            self._simulators.append(
                ModuleProcess([*self._command, *options], lambda: _is_open(link), is_quiet)
            )
            return stack.enter_context(contextlib.closing(self._simulators[-1]))

        if self.feeding == Feeding.AT_THEIR_TIMES:
            # The second copy is fed faster than the rack would feed it, so its errors mean nothing.
            paced, hurried = start("+dump"), start(_PAST_ERRORS, is_quiet=True)
            return TimedModule(paced, hurried, self._clock_mhz).reply
        simulator = start("+dump", "+rough") if self.feeding == Feeding.ROUGHLY else start("+dump")
        return lambda sent: [reply for answer in simulator.feed(sent) for reply in answer.messages]


def _is_open(link: socket.socket) -> bool:
    link.setblocking(False)
    try:
        return bool(link.recv(1, socket.MSG_PEEK))
    except BlockingIOError:
        return True
    finally:
        link.setblocking(True)


@contextlib.contextmanager
def simulating(board: VerilogBoard, memories: Memories) -> Iterator[Simulation]:
    """Builds and serves a module while the block runs. No simulator outlives the block."""
    with scratch_folder() as folder:
        simulation = Simulation(build(board, folder, memories), board.clock_mhz)
        with simulation.serving():
            yield simulation
        if error := simulation.unreported_error():
            raise RunError(f"{board} {error}")
