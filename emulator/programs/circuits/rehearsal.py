"""Plays a circuit on the device's simulator, with no noise and no rack.

Stim can follow only the stand-in of a circuit with T gates, which has S in place of T. These shots
show how wide the true circuit is, and what its detectors and observables give. They also show what
the device reports of an observable's Pauli targets when no error has struck.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from itertools import accumulate, groupby
from operator import xor
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from emulator.circuit.gates import ERASURES, Kind, kind_of
from emulator.circuit.operation import Operation, zeros
from emulator.circuit.tree import Circuit, Formula
from emulator.config.schema import CircuitRack
from emulator.device.stabilizer.active import TooWideError
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.device.stabilizer.settings import Action
from emulator.device.stabilizer.states import FramedStates, Lowered
from emulator.programs.circuits.schedule import LayerSchedule, Moment, Placed
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.steps import PlayedLayer, Steps
from emulator.programs.circuits.unrolling import Sections
from protocol.batches.batch import Batch
from protocol.batches.shots import Shots, from_flags
from protocol.wire.message import WORD_BITS, words_for

WAIT_PASSES = 4  # up to which the shots' waits differ in length
_MOST_SHOTS, _FEWEST_SHOTS, _AMPLITUDES = 1024, 64, 1 << 22
_PATHS = 16  # with arbitrary verdicts, on which the width is found
_EVERY_PATH_UP_TO = 6  # variables


class Performance(NamedTuple):
    """The shots of one rehearsal. Each set of shots has those in which a value is 1."""

    batch: Batch
    variables: NDArray[np.uint8]  # of the program's logic, with a row for each shot
    observables: list[Shots]
    pauli_targets: list[Shots]  # by observable, where the frames flipped its Pauli targets
    # By a section's place and pass: the shots that played it, and the parity of each detector.
    detectors: dict[tuple[int, int], tuple[Shots, list[Shots]]]

    def values(self) -> dict[int, int]:
        """Returns the value of each observable that all shots agree on."""
        return self._agreed(self.observables)

    def values_with_pauli_targets(self) -> dict[int, int]:
        """Returns the same for the sum of each observable's results and Pauli targets."""
        return self._agreed(map(xor, self.observables, self.pauli_targets))

    def _agreed(self, parities: Iterable[Shots]) -> dict[int, int]:
        every = self.batch.all
        return {k: int(bool(ones)) for k, ones in enumerate(parities) if ones in (0, every)}


class _Guarded(NamedTuple):
    """Operations of one layer that are played together, or not at all."""

    formula: Formula | None
    control: int | None  # the offset of the result that decides it, from the layer's first
    is_pauli: bool
    places: list[int]  # of its results in the layer
    lowered: Lowered


class Rehearsal:
    """Refuses a circuit that needs too many active qubits. `width` is what it needs."""

    def __init__(
        self, circuit: Circuit, sections: Sections, steps: Steps, rack: CircuitRack
    ) -> None:
        self._circuit, self._sections, self._timing = circuit, sections, rack.timing
        self._limit = limit = rack.limits.active_qubits
        self._played = dict(zip(sections.all, steps.by_section, strict=True))
        widest = max(layer.results for layer in sections.layers)
        self._layout = RowLayout(
            circuit.qubits, words_for(widest), observable_words=words_for(circuit.observables)
        )
        lines = enumerate(steps.lines.values())
        self._line_of = {qubit: number for number, line in lines for qubit in line.qubits}
        self._pieces = cache(self._cut)
        self.width = self._find_width() if circuit.t_gates else 0
        slots = min(limit, len(circuit.qubits)) if circuit.t_gates else 0
        self._runs = ReferenceRuns(self._layout.numbers, slots)
        self.shots = self._perform(None)

    def corrected_by(self, verdict: int) -> list[int]:
        """Returns the observables that are flipped if Pauli gates get that verdict wrong."""
        right, wrong = self.shots.values(), self._perform(verdict).values()
        return [k for k, value in right.items() if wrong.get(k) != value]

    def _cut(self, layer: PlayedLayer) -> list[_Guarded]:
        """The operations come in the device's order, which decides the width and the reference."""
        statements = layer.statements
        starts = [0, *accumulate(each.results for each in statements)]

        def condition(placed: Placed) -> tuple[Formula | None, int | None, bool]:
            own = statements[placed.statement]
            control = starts[placed.statement] - own.look_back if own.look_back else None
            return own.formula, control, bool(own.formula) and kind_of(own.name) == Kind.PAULI

        def order(placed: Placed) -> tuple[Moment, int, int]:
            qubits = statements[placed.statement].qubits[placed.group]
            return placed.start, placed.statement, self._line_of[qubits[0]] if qubits else 0

        def acts(placed: Placed) -> bool:
            is_target = statements[placed.statement].has_pauli_targets
            return bool(placed.quads) or placed.result is not None or is_target

        schedule = LayerSchedule(statements, self._timing, self._circuit.has_else)
        pieces = []
        for key, run in groupby(sorted(filter(acts, schedule.placed), key=order), condition):
            actions, places = [], list[int]()
            for each in run:
                whole = statements[each.statement].operation
                index = whole.arguments if whole.name == "OBSERVABLE_INCLUDE" else ()
                one = Operation(whole.name, index, (whole.groups[each.group],))
                one = zeros(1) if whole.name in ERASURES else one
                own = [] if each.result is None else [each.result]
                actions.append(Action(0, one, (len(places),) * len(own)))
                places += own
            reading = (n for word in range(words_for(len(places))) for n in self._layout.read(word))
            pieces.append(_Guarded(*key, places, Lowered.of(self._layout, actions, reading)))
        return pieces

    def _find_width(self) -> int:
        """Only the reference run is followed, so a circuit that is far too wide costs little."""
        runs = ReferenceRuns(self._layout.numbers, len(self._circuit.qubits))
        holds, width = self._sections.logic.holds, 0
        for ones in self._paths():
            state = runs.ground
            for section in (each for each in self._sections.all if holds(each.guard, ones)):
                layers = [each.played for each in self._played[section]]
                played = {f for f, node in section.conditions.items() if holds(node, ones)}
                for layer in layers * (WAIT_PASSES if section.varies else 1):
                    own = (p for p in self._pieces(layer) if not p.formula or p.formula in played)
                    operations = (each for piece in own for each in piece.lowered.operations)
                    key = layer, frozenset(played & {each.formula for each in self._pieces(layer)})
                    change = runs.follow(state, key, operations)
                    state, width = change.state, max(width, change.width)
        if width > self._limit:
            self._refuse(f"a width of {width}")
        return width

    def _paths(self) -> Iterator[frozenset[int]]:
        """Yields the variables of 1 on some paths, with up to two attempts of each retry."""
        every = self._sections.all
        early = [each for each in every if all(attempt.number < 2 for attempt in each.attempts)]
        variables = [v for each in early for ask in each.asks for v in ask.variables]
        orders = (each.order for each in early if each.order and not each.attempts[-1].number)
        variables += [each.variable for each in orders if each.variable is not None]
        if (count := len(variables)) <= _EVERY_PATH_UP_TO:
            table = (np.arange(1 << count)[:, None] >> np.arange(count)) & 1
        else:
            table = np.random.default_rng(0).integers(2, size=(_PATHS, count))
            table[:2] = [[0], [1]]
        for row in table:
            yield frozenset(each for each, is_one in zip(variables, row, strict=True) if is_one)

    def _refuse(self, needed: str) -> NoReturn:
        self._circuit.refuse(
            self._circuit.t_gates[0].line,
            f"the circuit's T gates need {needed}, counted in active qubits, and "
            f"limits.active_qubits is {self._limit}; measure each magic state before making more, "
            "or raise that limit",
        )

    def _perform(self, misread: int | None) -> Performance:
        """Each verdict is right, except that Pauli gates get the one on `misread` wrong."""
        count = min(max(_AMPLITUDES >> self.width, _FEWEST_SHOTS), _MOST_SHOTS)
        batch, sections = Batch(0, _FEWEST_SHOTS if misread is not None else count), self._sections
        variables = np.zeros((batch.count, len(sections.verdicts.observable_of)), np.uint8)
        shots = Performance(batch, variables, [0] * self._circuit.observables, [], {})
        wrong = np.array([k == misread is not None for k in sections.verdicts.observable_of], bool)
        states = FramedStates(self._layout, self._runs, 0, batch)
        player = _Player(states, batch, sections.look_back)

        def where(node: int, is_misled: bool = False) -> Shots:
            return from_flags(sections.logic.in_rows(node, variables ^ (wrong & is_misled)))

        for place, section in enumerate(sections.all):
            if not (playing := where(section.guard)):
                continue
            for ask in section.asks:
                for k, variable in zip(ask.observables, ask.variables, strict=True):
                    variables[:, variable] = batch.flags(shots.observables[k] & where(ask.guard))
            tests = {
                (formula, is_pauli): where(node, is_pauli)
                for formula, node in section.conditions.items()
                for is_pauli in (False, True)
            }
            player.record(playing, [0] * min(section.zeros, sections.look_back))
            for number in range(WAIT_PASSES if section.varies else 1):
                playing &= from_flags(np.arange(batch.count) % WAIT_PASSES >= number)
                parities = self._pass(player, section, playing, tests, shots.observables)
                shots.detectors[place, number] = playing, parities
        words = states.pauli_target_words()
        for word, bit in (divmod(k, WORD_BITS) for k in range(self._circuit.observables)):
            shots.pauli_targets.append(from_flags(words[word] >> bit & 1))
        return shots

    def _pass(
        self,
        player: "_Player",
        section: Section,
        shots: Shots,
        tests: dict[tuple[Formula, bool], Shots],
        observables: list[Shots],
    ) -> list[Shots]:
        """Plays a section once, adds to `observables`, and returns its detectors' parities."""
        parities = []
        for layer, played in self._played[section]:
            results = [0] * layer.results
            for number, piece in enumerate(self._pieces(played)):
                own = shots & tests[piece.formula, piece.is_pauli] if piece.formula else shots
                if piece.control is not None:
                    own &= player.parity([piece.control], results)
                try:
                    drawn = player.play(own, (played, number), piece)
                except TooWideError:
                    self._refuse(f"a width of more than {self._limit}")
                for place, ones in zip(piece.places, drawn, strict=True):
                    results[place] = ones
            parities += [player.parity(each.offsets, results) & shots for each in layer.detectors]
            for statement, offsets in layer.includes:
                observables[statement.observable or 0] ^= player.parity(offsets, results) & shots
            player.record(shots, results)
        return parities


class _Player:
    """Keeps the shots' states, and the last `look_back` results of each."""

    def __init__(self, states: FramedStates, batch: Batch, look_back: int) -> None:
        self._states, self._batch, self._recent = states, batch, [0] * look_back

    def play(self, shots: Shots, key: tuple[PlayedLayer, int], piece: _Guarded) -> list[Shots]:
        words = self._states.frames.blank_results(words_for(len(piece.places)))
        self._states.sample(shots, key, piece.lowered, words)
        places = (divmod(each, WORD_BITS) for each in range(len(piece.places)))
        return [from_flags(words[word] >> bit & 1) & shots for word, bit in places]

    def parity(self, offsets: Sequence[int], results: list[Shots]) -> Shots:
        """A negative offset reaches back before `results`."""
        return reduce(xor, (self._recent[n] if n < 0 else results[n] for n in offsets), 0)

    def record(self, shots: Shots, results: list[Shots]) -> None:
        if results:
            shifted = zip(self._recent, (self._recent + results)[len(results) :], strict=True)
            self._recent = [old & ~shots | new & shots for old, new in shifted]
