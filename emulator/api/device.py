"""The Python interface of a device that the user's own controller drives."""

import asyncio
import threading
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import stim
from numpy.typing import ArrayLike, NDArray

from emulator.circuit.parsing import parse_circuit, read_circuit
from emulator.circuit.tree import SourceFile
from emulator.common.errors import InputError, check_type, whole_number
from emulator.common.files import PathLike
from emulator.config.load import RackChoice
from emulator.driven.arguments import chosen_rows, chosen_times
from emulator.driven.plays import TimedPlay
from emulator.driven.readout import Readout, in_ns
from emulator.driven.setup import DeviceSetup
from emulator.driven.shots import MOST_BYTES, DrivenShots, ShotLimits
from emulator.runs.options import seed_or_drawn
from protocol.batches.batch import Batch
from protocol.wire.message import WORD_BITS

MAX_SHOTS = 1 << 24
_KEPT_PLAYS = 1024
_NAME = "the play"


class Device:
    """Noisy qubits with their receivers and links, on which your own controller plays.

    It holds many shots at once, and each may play other gates at other times. A qubit exists
    from its first play on, and starts in 0. A call that raises `InputError` changes nothing.
    Use it in `with` or `async with`.

    Args:
        shots: How many shots it holds.
        seed: Decides every shot. It is drawn if it is not given.
        rack: A rack file, with what differs from a circuit's default rack.
        settings: Dotted keys of the rack file with their values, as in {"every_qubit.t1_us": 50}.
        ideal: Turns all noise of the qubits off.
        noise: "circuit" for only the channels that you play, or "rack" for those of the rack file
            in their place. By default, a play gets its own if it has any, and otherwise the
            rack's. Qubits decay between plays under either.

    Attributes:
        shots: How many shots it holds.
        seed: The seed that replays them.
        first_shot: The number of its first shot, which `next_shots` advances.
    """

    def __init__(
        self,
        shots: int = 1,
        *,
        seed: int | None = None,
        rack: PathLike | None = None,
        settings: Mapping[str, Any] | None = None,
        ideal: bool = False,
        noise: str | None = None,
    ) -> None:
        self.shots: int = whole_number(shots, "shots", 1, MAX_SHOTS)
        self.seed: int = seed_or_drawn(seed)
        self.first_shot: int = 0
        choice = RackChoice(rack, {}, ideal).changed(settings)
        self._setup = setup = DeviceSetup(choice, noise, self.seed, ShotLimits())
        self._driven: DrivenShots | None = DrivenShots(
            setup.parts, setup.empty_chip(), Batch(0, self.shots)
        )
        self._compiled = lru_cache(maxsize=_KEPT_PLAYS)(self._compile)
        self._exact_texts: dict[str, tuple[stim.Circuit, str]] = {}
        self._lock = threading.Lock()

    def play(
        self,
        circuit: str | stim.Circuit,
        *,
        rows: ArrayLike | None = None,
        at_ns: ArrayLike | None = None,
    ) -> Readout:
        """Plays a circuit in some shots, and returns its results as they reach the controller.

        The play holds all of its qubits until its last layer ends. A qubit decays for all the time
        between its plays.

        Args:
            circuit: Stim's text, or a `stim.Circuit`. Detectors and observables are ignored.
            rows: The shots that play it, as a bool mask or a list. By default all do.
            at_ns: When it starts: one number, or one for each row. It is rounded to 1/6 ns. By
                default each row starts as soon as the play's qubits are free.
        """
        with self._lock:
            driven = self._open()
            play = self._compiled(self._text(circuit))
            shots, places = chosen_rows(rows, driven.batch)
            time = 0 if at_ns is None else chosen_times(at_ns, places, driven.batch)
            if play.words * (WORD_BITS + 4) * self.shots > MOST_BYTES:
                raise InputError(
                    f"{play.results:,} results in each of {self.shots:,} shots need more than "
                    f"{MOST_BYTES >> 30} GiB; play fewer rounds at a time"
                )
            outcome = driven.play(play, shots, time, may_wait=at_ns is None)
        return Readout(driven.batch, places, play.results, outcome)

    async def aplay(
        self,
        circuit: str | stim.Circuit,
        *,
        rows: ArrayLike | None = None,
        at_ns: ArrayLike | None = None,
    ) -> Readout:
        """Is `play` on a thread, so that the event loop goes on. Cancelling it undoes nothing."""
        return await asyncio.to_thread(self.play, circuit, rows=rows, at_ns=at_ns)

    def free_ns(self, qubits: Iterable[int] | None = None) -> NDArray[np.float64]:
        """Returns for each shot the time from which those qubits are all free, or all qubits."""
        check_type(qubits, Iterable, "qubits", "a list of numbers, as in [0, 1]")
        with self._lock:
            driven = self._open()
            named = driven.chip.qubits if qubits is None else qubits
            free = driven.free([whole_number(qubit, "a qubit", 0, 1 << 24) for qubit in named])
        return in_ns(free, None, self.shots)

    def next_shots(self) -> None:
        """Ends its shots, and begins as many new ones at 0 ns, with all qubits in 0."""
        with self._lock:
            chip, first = self._open().chip, self.first_shot + self.shots
            self._driven = DrivenShots(self._setup.parts, chip, Batch(first, self.shots))
            self.first_shot = first

    def close(self) -> None:
        """Frees its memory. Readouts stay valid."""
        with self._lock:
            self._driven = None
            self._compiled.cache_clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.close)

    def __repr__(self) -> str:
        return f"Device(shots={self.shots}, seed={self.seed})"

    def _open(self) -> DrivenShots:
        if self._driven is None:
            raise InputError("the device is closed; play within its with block, or make another")
        return self._driven

    def _text(self, circuit: object) -> str:
        if isinstance(circuit, str):
            return circuit
        if not isinstance(circuit, stim.Circuit):
            hint = "; read the file first" if isinstance(circuit, Path) else ""
            raise InputError(
                f"a play must be Stim's text or a stim.Circuit, got {circuit!r:.60}{hint}"
            )
        # Stim's own text is quick to get, but it may round a probability.
        rounded = str(circuit)
        known, text = self._exact_texts.get(rounded, (None, ""))
        if known is None or known != circuit:
            if len(self._exact_texts) >= _KEPT_PLAYS:
                self._exact_texts.clear()
            _, text = read_circuit(circuit)
            self._exact_texts[rounded] = circuit.copy(), text
        return text

    def _compile(self, text: str) -> TimedPlay:
        circuit = parse_circuit(_NAME, text, may_be_empty=True)
        (play,) = self._setup.plays(SourceFile.of(_NAME, text), circuit, [circuit.root])
        return play
