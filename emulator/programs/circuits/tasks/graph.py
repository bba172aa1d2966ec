"""Cuts a program into tasks, and finds which of them must wait for which.

Beside the user's tasks and idle blocks, each stretch between them becomes a task, and so does each
request that no task of the user's can make.
"""

import graphlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.operation import Operation
from emulator.circuit.tree import Block, Circuit, Formula, Statement
from emulator.programs.circuits.tasks.look_backs import Import, ResultIndex

MAX_TASKS, MAX_PATCHES = 20_000, 512

# "outside" is a stretch that lies in no task. A "request" only asks, and has no qubit.
TaskKind: TypeAlias = Literal["task", "idle", "outside", "request"]
_Entry: TypeAlias = Statement | Block


@dataclass(eq=False)
class Task:
    """Describes a part of the program with its own thread. It names other tasks by number."""

    kind: TaskKind
    block: Block  # whose look-backs count within the task's own record
    qubits: frozenset[int]
    imports: tuple[Import, ...] = ()
    predecessors: set[int] = field(default_factory=set)  # that must be over before it starts
    ancestors: int = 0  # a bit for each task that is over by then
    askers: set[int] = field(default_factory=set)  # other tasks whose verdicts it waits for
    releaser: int | None = None  # of an idle block: the next task that needs its qubits
    patches: tuple[int, ...] = ()

    @property
    def line(self) -> int:
        return self.block.line

    @property
    def imported(self) -> int:
        """The length of its record as it starts."""
        return self.imports[-1].slot if self.imports else 0

    def follows(self, other: int) -> bool:
        return bool(self.ancestors >> other & 1)


class TaskGraph:
    """Holds the tasks of a program, in the file's order.

    Attributes:
        patches: The qubits of each patch. No two tasks use a patch at the same time.
        includers: By observable, the tasks that add to it.
    """

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self._refuse = circuit, circuit.refuse
        self.tasks: list[Task] = []
        self.includers = defaultdict[int, list[int]](list)
        self._results = ResultIndex(circuit.refuse)
        self._last_user: dict[int, int] = {}  # by qubit
        self._last_writer: dict[str, int] = {}  # by named bit
        self._askers: dict[int, tuple[int, bool]] = {}  # by observable; and whether it always asks
        self._open = set[int]()  # the tasks that nothing waits for yet
        if _count_tasks(circuit.root) > MAX_TASKS:
            line = max(circuit.root.blocks(), key=_count_tasks).line
            self._refuse(line, f"unrolled, a program may have {MAX_TASKS:,} tasks; use fewer")
        for kind, block in self._parts():
            self._add(kind, block)
        self._check_for_deadlock()
        self.patches = self._find_patches()

    def _entries(self, block: Block) -> Iterator[_Entry]:
        """Yields a block's entries, with each loop of tasks written out."""
        for entry in block.body:
            inner = [] if isinstance(entry, Statement) else [b for b in entry.blocks() if b.is_task]
            if isinstance(entry, Statement) or not inner:
                yield entry
            elif entry.is_task:
                self._refuse(inner[0].line, "tasks cannot nest; end the outer task before this")
            elif entry.decides:
                self._refuse(
                    inner[0].line,
                    "a task cannot lie in a block with a condition, a wait or a retry; put that "
                    "block in the task",
                )
            else:
                for _ in range(entry.count):
                    yield from self._entries(entry)

    def _parts(self) -> Iterator[tuple[TaskKind, Block]]:
        """Yields each task. It drops TICKs between tasks, and moves SHIFT_COORDS into the next."""
        loose: list[_Entry] = []
        for entry in self._entries(self._circuit.root):
            if isinstance(entry, Statement) or not entry.is_task:
                loose.append(entry)
                continue
            if not all(map(_is_filler, loose)):
                yield "outside", Block(1, _first_line(loose), body=loose)
                loose = []
            shifts = [item for item in loose if isinstance(item, Statement) and item.name != "TICK"]
            is_idle = any(block.is_idle for block in entry.blocks())
            if is_idle:  # all that it holds is repeated
                yield "idle", Block(1, entry.line, body=entry.body)
            else:
                (inner,) = entry.body
                is_plain = isinstance(inner, Block) and inner.count == 1 and not inner.decides
                body = inner.body if isinstance(inner, Block) and is_plain else entry.body
                yield "task", Block(1, entry.line, body=[*shifts, *body])
            loose = [*shifts] if is_idle else []
        if not all(map(_is_filler, loose)):
            yield "outside", Block(1, _first_line(loose), body=loose)

    def _add(self, kind: TaskKind, written: Block) -> None:
        if kind == "idle":
            self._check_idle(written)
        predecessors = self._predecessors(kind, written)
        ancestors = self._with_ancestors(predecessors)
        askers = self._find_askers(written, ancestors)
        block, imports = self._results.add(written)
        qubits, number = _qubits(block), len(self.tasks)
        if not qubits and not all(map(_is_for_processor, block.body)):  # it needs a sequencer
            sources = [self.tasks[imported.source].qubits for imported in imports] or [
                frozenset(self._circuit.qubits)
            ]
            qubits = frozenset(map(min, sources))
            predecessors |= {self._last_user[q] for q in qubits if q in self._last_user}
            ancestors = self._with_ancestors(predecessors)
        task = Task(kind, block, qubits, imports, predecessors, ancestors, askers)
        for imported in imports:
            if not task.follows(imported.source):
                self._refuse_reach(imported.line, "a result", imported.source)
        for user in {self._last_user[qubit] for qubit in qubits if qubit in self._last_user}:
            if self.tasks[user].kind == "idle" and self.tasks[user].releaser is None:
                self.tasks[user].releaser = number
        self._last_user |= dict.fromkeys(qubits, number)
        self._last_writer |= {
            statement.into: number for statement in block.statements() if statement.into
        }
        for observable in _included(block):
            self.includers[observable].append(number)
        for observable, (_, is_certain) in _named_verdicts(block).items():
            self._askers.setdefault(observable, (number, is_certain))
        self._append(task)

    def _append(self, task: Task) -> None:
        self._open -= task.predecessors
        self._open.add(len(self.tasks))
        self.tasks.append(task)

    def _predecessors(self, kind: TaskKind, block: Block) -> set[int]:
        """Returns the latest tasks that used a block's qubits, or wrote the bits that it reads."""
        found = {self._last_user[qubit] for qubit in _qubits(block) if qubit in self._last_user}
        bits = _bits_needed(block, set(), True)
        found |= {self._last_writer[name] for name in bits if name in self._last_writer}
        left = [*self._open] if kind == "outside" else []
        while left:  # an idle block on other qubits goes on beside an outside stretch
            task = self.tasks[number := left.pop()]
            if task.kind == "idle":
                left += task.predecessors
            else:
                found.add(number)
        return found

    def _with_ancestors(self, tasks: Iterable[int]) -> int:
        ancestors = 0
        for number in tasks:
            ancestors |= self.tasks[number].ancestors | 1 << number
        return ancestors

    def _find_askers(self, block: Block, ancestors: int) -> set[int]:
        """Returns the tasks, other than its ancestors, that ask for the verdicts of a new task.

        Where tasks that may not be over add to an observable, a request of its own waits for them.
        """
        askers, included = set[int](), _included(block)
        by_includers = defaultdict[tuple[int, ...], list[tuple[int, int]]](list)
        for observable, (line, _) in _named_verdicts(block).items():
            if observable in self._askers:
                asker, is_certain = self._askers[observable]
                if not ancestors >> asker & 1:
                    if not is_certain:
                        self._refuse(
                            line,
                            f"the task of line {self.tasks[asker].line} may not be over, and asks "
                            f"for L{observable} only on some paths; ask for it there with "
                            f"TICK[ask=L{observable}], outside any condition or retry",
                        )
                    askers.add(asker)
            elif others := [n for n in self.includers[observable] if not ancestors >> n & 1]:
                if observable in included:
                    self._refuse_reach(line, f"L{observable}, which has results", others[0])
                by_includers[tuple(self.includers[observable])].append((observable, line))
        for includers, named in by_includers.items():
            observables, line = tuple(observable for observable, _ in named), named[0][1]
            askers.add(len(self.tasks))
            self._askers |= dict.fromkeys(observables, (len(self.tasks), True))
            ask = Statement(Operation("TICK"), line, asks=observables)
            self.add_request(Block(1, line, body=[ask]), {*includers})
        return askers

    def add_request(self, block: Block, predecessors: set[int] | None = None) -> None:
        """Adds a task with no qubit, which waits for those tasks, or else for all."""
        predecessors = {*self._open} if predecessors is None else predecessors
        self._results.add(block)
        ancestors = self._with_ancestors(predecessors)
        self._append(Task("request", block, frozenset(), (), predecessors, ancestors))

    def _refuse_reach(self, line: int, what: str, source: int) -> None:
        self._refuse(
            line,
            f"this reads {what} of the task of line {self.tasks[source].line}, which may not be "
            "over, as it shares no qubit with this one; read it in a task that has qubits of both, "
            "or outside any task",
        )

    def _check_idle(self, block: Block) -> None:
        if not block.results:
            self._refuse(block.line, "an idle block is a round, so it must measure; add a readout")
        for inner in block.blocks():
            if inner.decides and not inner.is_idle:
                self._refuse(
                    inner.line, "an idle block cannot decide anything; move this to a task"
                )
        for statement in block.statements():
            is_tagged = statement.formula or statement.asks or statement.discards or statement.into
            if is_tagged or statement.look_back:
                text = "an idle block cannot have feedback or named bits; move this to a task"
                self._refuse(statement.line, text)

    def _check_for_deadlock(self) -> None:
        """Refuses a circle of waits. One can arise as an idle block waits for its next task."""
        needs = {number: task.predecessors | task.askers for number, task in enumerate(self.tasks)}
        for number, task in enumerate(self.tasks):
            for other in () if task.releaser is None else self.tasks[task.releaser].predecessors:
                idles_too = self.tasks[other].releaser == task.releaser
                needs[number] |= self.tasks[other].predecessors if idles_too else {other}
        try:
            graphlib.TopologicalSorter(needs).prepare()
        except graphlib.CycleError as error:
            circle = [self.tasks[number] for number in sorted({*error.args[1]})]
            idle = next(task for task in circle if task.kind == "idle")
            lines = ", ".join(str(line) for line in dict.fromkeys(task.line for task in circle))
            self._refuse(
                idle.line,
                f"the blocks of lines {lines} could wait for each other without end, as this idle "
                "block goes on until a task can start that needs its results; move what it adds "
                "to observables into a task",
            )

    def _find_patches(self) -> list[list[int]]:
        """Groups the qubits by the tasks that use them.

        A group whose tasks all use some other group too, as a seam's do, joins that one.
        """
        users = dict.fromkeys(self._circuit.qubits, 0)  # a bit for each task
        for number, task in enumerate(self.tasks):
            for qubit in task.qubits:
                users[qubit] |= 1 << number
        widest: list[int] = []
        patch_of: dict[int, int] = {}
        for tasks in sorted({*users.values()}, key=lambda mask: (-mask.bit_count(), mask)):
            patch_of[tasks] = next((other for other in widest if tasks & other == tasks), tasks)
            if patch_of[tasks] == tasks:
                widest.append(tasks)
            if len(widest) > MAX_PATCHES:
                text = f"a program's tasks may run on {MAX_PATCHES} patches; join some tasks"
                self._refuse(self.tasks[tasks.bit_length() - 1].line, text)
        patches = defaultdict[int, list[int]](list)
        for qubit, tasks in users.items():
            patches[patch_of[tasks]].append(qubit)
        numbers = {
            qubit: patch for patch, members in enumerate(patches.values()) for qubit in members
        }
        for task in self.tasks:
            task.patches = tuple(sorted({numbers[qubit] for qubit in task.qubits}))
        return [*patches.values()]


def _count_tasks(block: Block) -> int:
    if block.is_task:
        return 1
    return block.count * sum(
        _count_tasks(inner) for inner in block.body if isinstance(inner, Block)
    )


def _is_filler(entry: _Entry) -> bool:
    is_plain = isinstance(entry, Statement) and not (entry.asks or entry.discards)
    return is_plain and isinstance(entry, Statement) and entry.name in ("TICK", "SHIFT_COORDS")


def _is_for_processor(entry: _Entry) -> bool:
    return isinstance(entry, Statement) and entry.name == "TICK"


def _first_line(entries: list[_Entry]) -> int:
    return next(entry.line for entry in entries if not _is_filler(entry))


def _qubits(block: Block) -> frozenset[int]:
    statements = dict.fromkeys(block.statements())
    acting = (s for s in statements if kind_of(s.name) != Kind.ANNOTATION or s.has_pauli_targets)
    return frozenset(qubit for statement in acting for group in statement.qubits for qubit in group)


def _included(block: Block) -> set[int]:
    return {
        statement.observable for statement in block.statements() if statement.observable is not None
    }


def _formulas(entry: _Entry) -> list[Formula]:
    if isinstance(entry, Statement):
        return [formula for formula in (entry.formula, entry.discards) if formula]
    return [formula for formula in (entry.formula, entry.goes_on, entry.retries_if) if formula]


def _named_verdicts(block: Block, is_certain: bool = True) -> dict[int, tuple[int, bool]]:
    """Returns the first line that names each verdict, and whether every shot comes there once."""
    named: dict[int, tuple[int, bool]] = {}
    for entry in block.body:
        is_retry = isinstance(entry, Block) and entry.retry_word is not None
        asked = entry.asks if isinstance(entry, Statement) else entry.until
        for observable in (*asked, *(k for formula in _formulas(entry) for k in formula.verdicts)):
            named.setdefault(observable, (entry.line, is_certain and not is_retry))
        if isinstance(entry, Block):
            inner = _named_verdicts(entry, is_certain and not entry.decides)
            named |= {
                observable: naming
                for observable, naming in inner.items()
                if observable not in named
            }
    return named


def _bits_needed(block: Block, written: set[str], is_certain: bool) -> set[str]:
    """Returns the named bits whose earlier values a block may read, or may leave in place."""
    needed = set[str]()
    for entry in block.body:
        tested_last = entry.retries_if if isinstance(entry, Block) else None
        for formula in _formulas(entry):
            if formula is not tested_last:
                needed |= {*formula.bits} - written
        if isinstance(entry, Block):
            is_played = is_certain and not (entry.formula or entry.goes_on)
            needed |= _bits_needed(entry, written, is_played)
            needed |= {*(tested_last.bits if tested_last else ())} - written
        elif entry.into and is_certain and not entry.formula:
            written.add(entry.into)
        elif entry.into:
            needed |= {entry.into} - written
    return needed
