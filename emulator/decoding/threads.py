"""Keeps each decoder on one thread, from its import to its last call.

A database connection, a GPU context and thread-local state all belong to the thread that made them.
A decoder that we import and build lives on a `WorkerThread`, which can be left behind if it hangs.
One that the calling program has built or imported lives on the main thread, where a signal
interrupts a call that takes too long.
"""

import contextlib
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Protocol, TypeVar

from emulator.common.errors import RunError
from emulator.decoding.watchdog import OverdueError, Watchdog

T = TypeVar("T")
_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 0.05, 1.0  # between two looks at a deadline, which may move
_GRACE_S = 5.0  # that a call which was given up has to end, before its thread is replaced


class DecoderThread(Protocol):
    """Runs a decoder's calls on the thread on which it lives."""

    def run(self, work: Callable[[], T], watchdog: Watchdog | None = None) -> T:
        """Returns the result of `work`, or raises OverdueError at the watchdog's deadline."""

    def release(self, held: list[T]) -> None:
        """Empties the list on this thread if it can, so that finalizers run there too."""


class WorkerThread:
    """Makes one call at a time on a daemon thread, for any number of calling threads."""

    def __init__(self) -> None:
        self._calls = queue.SimpleQueue[Callable[[], None]]()
        self._turn = threading.Lock()
        # The latest call that was given up: whether it has ended, and until when to wait for that.
        self._given_up: tuple[threading.Event, float] | None = None
        self._thread = threading.Thread(target=self._work, name="qecloop-decoder", daemon=True)
        self._thread.start()

    def is_usable(self) -> bool:
        """Returns False if the thread hangs in a call that was given up, or was lost in a fork."""
        if given_up := self._given_up:
            has_ended, grace_end = given_up
            if not has_ended.wait(max(grace_end - time.monotonic(), 0)):
                return False
        return self._thread.is_alive()

    def run(self, work: Callable[[], T], watchdog: Watchdog | None = None) -> T:
        watching, outcome, has_ended = watchdog or Watchdog(), Future[T](), threading.Event()

        def call() -> None:
            try:
                outcome.set_result(watching.watch(work))
            except BaseException as error:
                outcome.set_exception(error)
            has_ended.set()

        if threading.current_thread() is self._thread:  # a decoder that itself uses qecloop
            return watching.watch(work)
        with self._turn:
            if not self.is_usable():
                raise RunError("the decoder's thread still hangs in an earlier call")
            watching.restart()  # in case a finalizer hangs ahead of the call
            try:
                self._calls.put(call)
                while not outcome.done() and (left := watching.seconds_left()) > 0:
                    wait([outcome], min(left, _LONGEST_WAIT_S))
            finally:
                if is_given_up := not outcome.done():  # at the deadline, or by an interrupt
                    watching.is_given_up = True
                    self._given_up = has_ended, time.monotonic() + _GRACE_S
        if is_given_up:
            raise OverdueError
        return outcome.result()

    def release(self, held: list[T]) -> None:
        self._calls.put(held.clear)

    def _work(self) -> None:
        while True:
            self._calls.get()()


class _MainThread:
    """Makes calls in place. SIGURG serves as the alarm, as a process ignores it by default."""

    def run(self, work: Callable[[], T], watchdog: Watchdog | None = None) -> T:
        watching, has_ended, main = watchdog or Watchdog(), threading.Event(), threading.get_ident()

        def interrupt(*_: object) -> None:
            if not has_ended.is_set() and watching.seconds_left() <= 0:
                watching.is_given_up = True
                raise OverdueError

        def raise_alarms() -> None:
            while not has_ended.wait(
                min(max(watching.seconds_left(), _SHORTEST_WAIT_S), _LONGEST_WAIT_S)
            ):
                if watching.seconds_left() <= 0:
                    signal.pthread_kill(main, signal.SIGURG)

        with contextlib.ExitStack() as stack:
            handler = signal.signal(signal.SIGURG, interrupt)
            stack.callback(signal.signal, signal.SIGURG, handler or signal.SIG_DFL)
            stack.callback(has_ended.set)
            threading.Thread(target=raise_alarms, daemon=True).start()
            result = watching.watch(work)
        if watching.is_given_up:  # the decoder has caught the exception, and gone on
            raise OverdueError
        return result

    def release(self, held: list[T]) -> None:
        held.clear()


class InPlace:
    """Makes calls on the calling thread with no limit, for a decoder that keeps its own limit."""

    def run(self, work: Callable[[], T], watchdog: Watchdog | None = None) -> T:
        return work()

    def release(self, held: list[T]) -> None:
        held.clear()


IN_PLACE = InPlace()
_MAIN_THREAD = _MainThread()
_workers: dict[bool, WorkerThread] = {}
_choosing = threading.Lock()


def worker_thread(is_built_in: bool = False) -> DecoderThread:
    """Returns the thread of the user's decoders, or that of the built-in ones.

    A module is imported once and may keep state, so all runs of a process share these threads.
    """
    known = _workers.get(is_built_in)
    if known and known.is_usable():
        return known
    with _choosing:
        if _workers.get(is_built_in) is known:
            _workers[is_built_in] = WorkerThread()
        return _workers[is_built_in]


def callers_thread() -> DecoderThread:
    """Returns the thread for a decoder that the calling program has built or imported.

    Only the main thread of a POSIX process can be interrupted, so other callers get the worker.
    """
    if threading.current_thread() is threading.main_thread() and sys.platform != "win32":
        return _MAIN_THREAD
    return worker_thread()
