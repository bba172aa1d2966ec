"""Carries a parity backwards from one task to the next that can change it."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable

from emulator.programs.circuits.pauli_sums import PauliSum, Term, only
from emulator.programs.circuits.tasks.graph import TaskGraph
from emulator.programs.circuits.tasks.look_backs import Import
from emulator.programs.circuits.unrolling import Sections


def before_task(imports: tuple[Import, ...], term: Term) -> PauliSum:
    """Turns the look-backs at a task's start into the results that they stand for."""
    slots = term.parity.look_backs
    results = {(source, look_back) for slot, source, look_back, _ in imports if slot in slots}
    parity = term.parity._replace(look_backs=frozenset())
    return only(term._replace(parity=parity, imported=term.imported ^ results))


def at_end_of_task(task: int, term: Term) -> PauliSum:
    """Turns the results of a task that later tasks have read into look-backs."""
    of_task = {result for result in term.imported if result[0] == task}
    parity = term.parity._replace(look_backs=frozenset(look_back for _, look_back in of_task))
    return only(term._replace(parity=parity, imported=term.imported - of_task))


class TaskIndex:
    """Knows which tasks act on each patch, add to each observable, and ask for each verdict."""

    def __init__(self, sections: Sections, graph: TaskGraph) -> None:
        self._spans, self._includers = sections.spans, graph.includers
        self._patch_of = {qubit: n for n, patch in enumerate(graph.patches) for qubit in patch}
        self._users = defaultdict[int, list[int]](list)  # by patch
        for number, task in enumerate(graph.tasks):
            for patch in task.patches:
                self._users[patch].append(number)
        self._askers = {
            variable: section.task or 0
            for section in sections.all
            for ask in section.asks
            for variable in ask.variables
        }

    def latest(self, task: int, terms: Iterable[Term], variables: Iterable[int]) -> int:
        """Returns the last section of the latest task up to this one that matters, or else -1.

        A task matters if it bears on one of the terms, or asks for one of those variables.
        """
        candidates = [
            [self._askers[variable]] for variable in variables if variable in self._askers
        ]
        for term in terms:
            patches = {self._patch_of[qubit] for qubit, _ in term.parity.paulis}
            candidates += (self._users[patch] for patch in patches)
            candidates += (self._includers[k] for k in term.results_of | term.pauli_targets_of)
            candidates += ([source] for source, _ in term.imported)
        found = (tasks[place - 1] for tasks in candidates if (place := bisect_right(tasks, task)))
        latest = max(found, default=-1)
        return self._spans[latest][-1] if latest >= 0 else -1
