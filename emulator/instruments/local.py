"""Wraps one of our instruments for the wire. It is loaded once, and runs several batches."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeAlias

from emulator.decoding.plan import Predictor
from emulator.instruments.decoder import Decoder
from emulator.instruments.engines import Engine, TableEngine
from emulator.instruments.loaded_program import LoadedProgram
from emulator.instruments.processor import Processor
from emulator.instruments.receiver import Receiver
from emulator.instruments.reports import InstrumentReport
from emulator.instruments.sequencer import Sequencer
from emulator.instruments.settings import (
    DecoderSettings,
    InstrumentSettings,
    ProcessorSettings,
    ProgramSettings,
    ReceiverSettings,
)
from emulator.instruments.tasks.processor import TaskProcessor
from protocol.batches.batch import Batch
from protocol.wire.codec import unpack_batch, unpack_shots
from protocol.wire.frames import Burst, Control, Turn

if TYPE_CHECKING:
    from emulator.instruments.tasks.node import DecoderNode, Tiers

OnLoad = Callable[[Burst, int], None] | None


class Instrument(Protocol):
    """Stands for one instrument in a whole run: ours, or a peer. Its node calls it."""

    def step(self, turns: list[Turn], on_load: OnLoad = None) -> Turn:
        """Answers one turn from each upstream link. `on_load` is told of each word loaded."""

    def finish(self, frame: Control) -> InstrumentReport:
        """Forgets a batch, and reports on it."""


# Each runs one batch.
Machine: TypeAlias = "Receiver | Processor | TaskProcessor | Sequencer | Decoder | DecoderNode"


class LocalInstrument:
    """Keeps one of our instruments for each open batch.

    `engine` takes the place of a processor's tables, and a decoder needs a `predictor`.
    A decoder node of a program of tasks needs `tiers` instead.
    """

    def __init__(
        self,
        name: str,
        settings: InstrumentSettings,
        engine: Engine | None = None,
        predictor: Predictor | None = None,
        strong_predictor: Predictor | None = None,
        tiers: "Tiers | None" = None,
    ) -> None:
        self._strong_predictor, self._tiers = strong_predictor, tiers
        self._name, self._settings, self._predictor = name, settings, predictor
        self.batches: dict[int, Machine] = {}  # by first shot
        if isinstance(settings, ProgramSettings):
            self._program = LoadedProgram(settings)
        if isinstance(settings, ProcessorSettings):
            self._engine = engine or TableEngine(settings.for_engine)

    def step(self, turns: list[Turn], on_load: OnLoad = None) -> Turn:
        batch = turns[0].batch
        if batch.first not in self.batches:
            self.batches[batch.first] = self._open(batch, on_load)
        return self.batches[batch.first].step(turns)

    def finish(self, frame: Control) -> InstrumentReport:
        batch = unpack_batch(frame.body, shared=True)
        live = unpack_shots(batch, frame.body.get("live"), "live")
        return self.batches.pop(batch.first).report(live)

    def _open(self, batch: Batch, on_load: OnLoad) -> Machine:
        name, settings = self._name, self._settings
        if isinstance(settings, ReceiverSettings):
            return Receiver(name, settings, batch)
        if isinstance(settings, DecoderSettings) and settings.node and self._tiers:
            # Imported here, so that no other instrument waits for numba.
            from emulator.instruments.tasks.node import DecoderNode

            return DecoderNode(name, settings.node, batch, self._tiers, settings.events)
        if (
            isinstance(settings, ProcessorSettings)
            and settings.circuit
            and settings.circuit.threads
        ):
            return TaskProcessor(name, settings, self._program, batch)
        if isinstance(settings, DecoderSettings):
            assert self._predictor
            return Decoder(name, settings, batch, self._predictor, self._strong_predictor)
        interpreter = (
            Processor(name, settings, self._program, batch, self._engine)
            if isinstance(settings, ProcessorSettings)
            else Sequencer(name, settings, self._program, batch)
        )
        interpreter.on_load = on_load
        return interpreter
