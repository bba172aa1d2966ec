"""Runs the compiler's first passes, which give a circuit or a prior as a rack plays it."""

from emulator.circuit.tree import Circuit
from emulator.config.schema import CircuitRack
from emulator.decoding.plan import Window
from emulator.instruments.settings import DecoderTiming
from emulator.programs.circuits.steps import Steps
from emulator.programs.circuits.timeline import NominalTimeline
from emulator.programs.circuits.unrolling import Sections, Unrolling

MAX_ROUND_RESULTS = 1 << 18


class PlayedCircuit:
    """Holds a circuit's sections, pulses and timeline. `noise` is "circuit", "rack" or "none"."""

    def __init__(
        self,
        circuit: Circuit,
        noise: str,
        options: Unrolling,
        rack: CircuitRack,
        timing: DecoderTiming,
        window: Window | None,
    ) -> None:
        self.circuit, self.noise, self.sections = circuit, noise, Sections(circuit, options)
        for layer in self.sections.layers:
            if max(layer.results, len(layer.detectors)) > MAX_ROUND_RESULTS:
                text = f"a round may have {MAX_ROUND_RESULTS:,} results or detectors; add TICKs"
                circuit.refuse(max(statement.line for statement in layer.statements), text)
        self.steps = Steps(circuit, self.sections, rack, noise)
        self.timeline = NominalTimeline(
            self.sections.all, self.steps.by_section, rack, timing, window, self.sections.graph
        )
