"""Runs one simulator of a Verilog module, gives it messages and returns its answers."""

import contextlib
import ctypes
import queue
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from emulator.common.text import printable
from emulator.runtime.boards import verilog
from emulator.runtime.boards.complaints import Complaints
from protocol.wire.message import REQUEST

_OURS = b"@qecloop "
_CHATTER = re.compile(r"\$finish|^VCD info|^- (Verilator:|S i m)")  # of the simulators themselves
_SET_PARENT_DEATH_SIGNAL = 1
_LONGEST_COMPLAINT = 600  # characters


class ModuleError(Exception):
    """The module has broken a rule of the link. The text follows its name in a sentence."""


class Answered(NamedTuple):
    """Holds a module's answer to one request. All times are in clock cycles."""

    message: int  # its 64 bits
    rounds: list[int]  # for each, from taking its first message to taking the next after its end
    request: int  # from taking the request
    at: int  # since the shot began
    extras: tuple[int, ...] = ()  # the messages before it: gaps, and further words of flips

    @property
    def messages(self) -> list[tuple[int, int]]:
        """The address and data of each message of the reply."""
        return [divmod(message, 1 << 32) for message in (*self.extras, self.message)]


class ModuleProcess:
    """Runs one simulator. What the module prints goes to stderr.

    `is_wanted` says whether anyone still waits.

    `complaint` is the first error that the module has reported. With `is_quiet`, nothing that it
    prints is shown, and its errors are ignored.
    """

    def __init__(
        self, command: list[str], is_wanted: Callable[[], bool], is_quiet: bool = False
    ) -> None:
        self._is_wanted, self._is_quiet = is_wanted, is_quiet
        self.complaint: str | None = None
        self._complaints = Complaints()
        self._said = queue.SimpleQueue[list[str]]()
        pipes = subprocess.PIPE, subprocess.PIPE, subprocess.STDOUT
        self._process = subprocess.Popen(command, -1, None, *pipes, preexec_fn=_tie_to_parent())
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def feed(
        self, messages: Sequence[tuple[int, int]], not_before: Sequence[int] = ()
    ) -> list[Answered]:
        """Feeds messages that end in a request, and returns the answers.

        `not_before` has the first cycle in which each message may come.
        """
        assert self._process.stdin
        starts, last = not_before or [0] * len(messages), len(messages) - 1
        lines = (
            f"{starts[n]:x} {n == last:d} {a:08x}{d:08x}\n" for n, (a, d) in enumerate(messages)
        )
        with contextlib.suppress(BrokenPipeError):  # it has said why
            self._process.stdin.write("".join(lines).encode())
            self._process.stdin.flush()
        answers = [self._next_answer() for address, _ in messages if address == REQUEST]
        self._next()  # the testbench's "done", unless an error comes first
        return answers

    def _next_answer(self) -> Answered:
        earlier: dict[str, list[int]] = {"round": [], "extra": []}
        while (words := self._next())[0] in earlier:
            earlier[words[0]].append(int(words[1]))
        message, request, at = map(int, words[1:])
        return Answered(message, earlier["round"], request, at, tuple(earlier["extra"]))

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        """Ends the simulator, after closing its input so that it can finish its waveform dump."""
        assert self._process.stdin
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self._process.stdin.close()
            self._process.wait(2)
        self._process.kill()
        self._process.wait()
        self._reader.join()

    def _next(self) -> list[str]:
        while True:
            try:
                kind, *rest = words = self._said.get(timeout=0.2)
            except queue.Empty:
                if self._is_wanted():
                    continue
                raise ConnectionAbortedError from None
            if kind == "stuck":
                what = "takes a message" if int(rest[0]) else "answers"
                raise ModuleError(f"never {what} within {verilog.PATIENCE_CYCLES:,} cycles")
            if kind == "error":
                raise ModuleError(" ".join(rest))
            return words

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                _, is_ours, raw = line.rstrip().rpartition(_OURS)
                text = raw.decode(errors="replace")
                if is_ours:
                    self._said.put(printable(text).split())
                elif not (self._is_quiet or self.complaint):
                    self._take_output(text)
        self._said.put(["error", "has ended its simulation, owing an answer"])

    def _take_output(self, line: str) -> None:
        if found := self._complaints.read(line):
            self.complaint = printable(found, _LONGEST_COMPLAINT)
            self._said.put(["error", self.complaint])
        elif not _CHATTER.search(line):
            print(printable(line), file=sys.stderr)


def _tie_to_parent() -> Callable[[], object] | None:
    """Returns a function that makes a child process end with its parent, on Linux.

    A simulator that is caught in a loop reads no input, and would outlive a killed parent.
    """
    if sys.platform != "linux":
        return None
    return partial(ctypes.CDLL(None).prctl, _SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
