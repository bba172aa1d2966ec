"""The Python interface of a device that the user's own controller drives."""

import asyncio
import threading
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import stim
from numpy.typing import ArrayLike, NDArray

from emulator.circuit.reading import read_circuit
from emulator.circuit.tree import SourceFile
from emulator.common.arguments import whole_number
from emulator.common.closing import ClosedOnExit
from emulator.common.errors import InputError, python_names
from emulator.common.files import PathLike
from emulator.config.load import RackChoice
from emulator.device.stabilizer.kernel import TILE_SHOTS
from emulator.driven.arguments import chosen_qubits, chosen_rows, chosen_times
from emulator.driven.chip import KEPT_PLAYS
from emulator.driven.limits import ShotLimits, check_results
from emulator.driven.plays import TimedPlay, parse_plays
from emulator.driven.readout import Readout, in_ns
from emulator.driven.setup import DeviceSetup
from emulator.driven.shots import DrivenShots
from emulator.runs.options import seed_or_drawn
from protocol.batches.batch import Batch

MAX_SHOTS = 1 << 24
_KEPT_FRAME_BITS = 1 << 26
_NAME = "the play"


class _SeenCircuit:
    """Remembers the exact text of the last `stim.Circuit` that printed as `rounded`.

    Stim's own text is quick to get, but it may round a probability. The exact text is slow.
    """

    def __init__(self, rounded: str) -> None:
        self._circuit: stim.Circuit | None = None
        self._text = rounded

    def exact_text(self, circuit: stim.Circuit) -> str:
        if self._circuit is None or self._circuit != circuit:
            _, self._text = read_circuit(circuit)
            self._circuit = circuit.copy()
        return self._text


class Device(ClosedOnExit):
    """Noisy qubits with their receivers and links, on which your own controller plays.

    It holds many shots at once, and each may play other gates at other times. A *row* is a shot's
    index in the device, from 0. Every qubit starts in 0. A call that raises `InputError` changes
    nothing. Use it in `with` or `async with`. For example, this resets a qubit by feedback:

    ```py
    device = qecloop.Device(shots=1000, seed=1, ideal=True)
    readout = device.play("H 0\\nM 0")
    ones = readout.bits[:, 0]
    device.play("X 0", rows=ones, at_ns=readout.arrived_ns[ones] + 300)
    assert not device.play("M 0").bits.any()
    ```

    Args:
        shots: How many shots it holds.
        seed: Decides every shot. It is drawn if it is not given.
        rack: A rack file, with what differs from a circuit's default rack.
        settings: Dotted keys of the rack file with their values, as in {"every_qubit.t1_us": 50}.
        ideal: Turns off the plays' channels and the rack file's noise of the qubits. Noise that
            `settings` asks for stays.
        noise: "circuit" for only the channels that you play, or "rack" for the rack file's noise
            in their place. By default, it is "circuit" if the plays with gates have channels, and
            "rack" if they have none; a mixture is refused. Qubits decay between plays under either.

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
        self.first_shot: int = 0
        with python_names():
            self.seed: int = seed_or_drawn(seed)
            choice = RackChoice(rack, {}, ideal).changed(settings)
            self._setup = setup = DeviceSetup(choice, noise, self.seed, ShotLimits())
        self._has_faults = any(link.faults for link in setup.parts.links)
        self._driven: DrivenShots | None = DrivenShots(
            setup.parts, setup.empty_chip(), Batch(0, self.shots)
        )
        self._compiled = lru_cache(maxsize=KEPT_PLAYS)(self._compile)
        self._seen_circuits = lru_cache(maxsize=KEPT_PLAYS)(_SeenCircuit)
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
            rows: The shots that play it, as a bool mask or a list of rows. By default all do.
            at_ns: When it starts: one number, or one for each row. It is rounded to 1/6 ns. By
                default each row starts as soon as the play's qubits are free.
        """
        with self._lock:
            driven = self._open()
            play = self._compiled(self._text(circuit))
            shots, places = chosen_rows(rows, driven.batch)
            time = 0 if at_ns is None else chosen_times(at_ns, places, driven.batch)
            count = self.shots if places is None else len(places)
            check_results(play, self.shots, count, self._has_faults)
            self._setup.check_noise(play, _NAME)
            outcome = driven.play(play, shots, time, may_wait=at_ns is None)
            self._setup.adopt_noise(play)
        return Readout(driven.batch, places, play.results, outcome)

    async def aplay(
        self,
        circuit: str | stim.Circuit,
        *,
        rows: ArrayLike | None = None,
        at_ns: ArrayLike | None = None,
    ) -> Readout:
        """Runs `play` on a thread, beside the event loop. Cancelling does not undo the play."""
        return await asyncio.to_thread(self.play, circuit, rows=rows, at_ns=at_ns)

    def free_ns(self, qubits: Iterable[int] | None = None) -> NDArray[np.float64]:
        """Returns for each shot the time from which those qubits are all free, or all qubits."""
        with self._lock:
            driven = self._open()
            free = driven.free_tick(driven.chip.qubits if qubits is None else chosen_qubits(qubits))
        return in_ns(free, None, self.shots)

    def next_shots(self) -> None:
        """Ends its shots, and begins as many new ones at 0 ns, with all qubits in 0."""
        with self._lock:
            chip, first = self._open().chip, self.first_shot + self.shots
            # A small chip is kept for its lowered plays. A large one could crowd out new qubits.
            if chip.layout.rows * max(self.shots, TILE_SHOTS) > _KEPT_FRAME_BITS:
                chip = self._setup.empty_chip()
            self._driven = DrivenShots(self._setup.parts, chip, Batch(first, self.shots))
            self.first_shot = first

    def close(self) -> None:
        """Frees its memory. Readouts stay valid."""
        with self._lock:
            self._driven = None
            self._compiled.cache_clear()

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
        return self._seen_circuits(str(circuit)).exact_text(circuit)

    def _compile(self, text: str) -> TimedPlay:
        circuit = parse_plays(_NAME, text, may_be_empty=True)
        play = self._setup.compile(SourceFile.of(_NAME, text), circuit.root)
        self._setup.warn_of(circuit)
        return play
