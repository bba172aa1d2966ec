"""Cuts the statements of one section after another into layers."""

from emulator.circuit.gates import takes_time
from emulator.circuit.tree import Circuit, Statement
from emulator.programs.circuits.layers import (
    TICK,
    Annotation,
    Layer,
    Operator,
    is_readout,
    operators_of,
    separate,
)
from emulator.programs.circuits.sections import Section

MAX_LAYER_STATEMENTS = 200_000
PAST_A_PASS = (
    "this looks back past a pass of a wait or an attempt of a retry, so its meaning depends on how "
    "many there were; use that result before the block"
)
_LONGEST_CARRY = 10_000  # statements, after which heralds go without waiting for a readout


class LayerCutter:
    """Cuts statements into layers, and adds them to `section`. `layers` has each distinct one."""

    def __init__(self, circuit: Circuit, section: Section) -> None:
        self._refuse, self.section = circuit.refuse, section
        self.layers: list[Layer] = []
        self._known: dict[tuple[tuple[Statement, ...], tuple[Annotation, ...]], Layer] = {}
        self._cut: dict[tuple[Statement, ...], Layer] = {}
        self._open: list[Statement] = []
        self._takes_time = False  # whether any statement since the last TICK does
        self._has_results = self._has_readout = False  # among the open statements
        self._measured = set[Operator]()  # by the open statements
        self._closed: list[tuple[Statement, ...]] = []  # of each layer since the last round's start
        self.open_results = 0  # of the open statements
        self.results = self.floor = 0  # so far; and the first that a look-back may reach

    @property
    def state(self) -> object:
        """All that decides how further statements are cut."""
        return self.section, [*self._open], self._takes_time, len(self._closed)

    def add(self, statement: Statement) -> None:
        """Adds a statement. Measuring an operator again begins a new cycle, even with no TICK."""
        if is_readout(statement) and not statement.formula:
            operators = operators_of(statement.operation)
            if not self._measured.isdisjoint(operators):
                self._end_cycle()
            self._measured |= operators
        self._open.append(statement)
        self._takes_time |= _lasts(statement)
        if statement.results:
            self._has_results = True
            self.open_results += statement.results
            self._has_readout |= is_readout(statement)

    def _end_cycle(self) -> None:
        """Cuts after the last readout, and after what follows that and takes no time."""
        statements = self._open
        end = 1 + max(place for place, statement in enumerate(statements) if is_readout(statement))
        while end < len(statements) and not _lasts(statements[end]):
            end += 1
        self._open = statements[:end]
        self._add_layer()
        for statement in statements[end:]:
            self.add(statement)

    def tick(self) -> None:
        """Ends a layer at a TICK. Statements that take no time join the next layer instead."""
        carries = self._has_results and not self._has_readout and len(self._open) < _LONGEST_CARRY
        if self._takes_time and carries:
            self._open.append(TICK)
            self._takes_time = False
        elif self._takes_time:
            self._add_layer()
        if len(self._open) > MAX_LAYER_STATEMENTS:
            text = f"a layer may have {MAX_LAYER_STATEMENTS:,} instructions; add gates and TICKs"
            self._refuse(self._open[-1].line, text)

    def end_section(self) -> None:
        """Ends a section. Leftovers that take no time or have only heralds join earlier layers."""
        layers, joined = self.section.layers, 0
        takes_time = self._takes_time or TICK in self._open
        if self._open and layers and not takes_time:
            joined = 1
        if self._has_results and not self._has_readout and layers and self._closed:
            is_near = self._cut[self._closed[0]].has_readout and len(self._open) < _LONGEST_CARRY
            joined = len(self._closed) if is_near else joined
        for number in range(joined):
            self.results -= layers.pop().results
            self._open[:0] = [*self._closed.pop(), *([TICK] if takes_time or number else [])]
        if self._open:
            self._add_layer()
        self._closed = []

    def _add_layer(self) -> None:
        statements = tuple(self._open)
        if statements not in self._cut:
            self._cut[statements] = self.layer(*separate(statements))
        layer, self._open = self._cut[statements], []
        self._takes_time = self._has_results = self._has_readout = False
        self._measured.clear()
        self.open_results = 0
        if layer.results or len(self._closed) > _LONGEST_CARRY:
            self._closed = []
        self._closed.append(statements)
        offset, line = layer.furthest
        if self.results + offset < 0:
            text = "this looks back before the first measurement; check its rec[-k]"
            self._refuse(line, text)
        if self.results + offset < self.floor:
            self._refuse(line, PAST_A_PASS)
        self.results += layer.results
        self.section.layers.append(layer)

    def layer(
        self, statements: tuple[Statement, ...], annotations: tuple[Annotation, ...]
    ) -> Layer:
        if (statements, annotations) not in self._known:
            self.layers.append(Layer(len(self.layers), statements, annotations))
            self._known[statements, annotations] = self.layers[-1]
        return self._known[statements, annotations]


def _lasts(statement: Statement) -> bool:
    return takes_time(statement.name) and bool(statement.qubits)
