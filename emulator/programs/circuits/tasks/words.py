"""Gives each word that a task's thread sends an address in the RAM of its sequencers.

A machine has more verdicts than a sequencer has words of RAM. But each sequencer gets only those of
its own tasks, so words that never reach the same sequencer may share an address.
"""

from collections import defaultdict
from collections.abc import Iterator

from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.sections import Section
from protocol.wire.message import DECODED_WORDS


class TaskWords:
    """Assigns the words of a program of tasks to sequencers and addresses.

    Attributes:
        listeners: By task, the sequencers that get its words.
        addresses: By word, its address.
        verdicts: For each request that any task waits for, the first such task's sequencers, and
            the address of one of its verdicts there.
    """

    def __init__(self, played: PlayedCircuit) -> None:
        sections, graph = played.sections, played.sections.graph
        assert graph
        self.listeners = [place.lines for place in played.steps.tasks]
        lines_of = defaultdict[int, set[str]](set)  # by word
        first_listeners: dict[int, tuple[str, ...]] = {}  # by a request's first observable
        for section in sections.all:
            task = section.task or 0
            if section.collects and not self.listeners[task]:  # it asks for what is left at the end
                includer = graph.includers[section.collects[0].observables[0]][-1]
                self.listeners[task] = self.listeners[includer]
            for word in _words_of(section):
                lines_of[word].update(self.listeners[task])
            for ask in section.collects:
                first_listeners.setdefault(ask.observables[0], self.listeners[task])
        self.addresses: dict[int, int] = {}
        taken = defaultdict[str, set[int]](set)
        for word, lines in sorted(lines_of.items()):
            used = set[int]().union(*(taken[line] for line in lines))
            free = (
                candidate for candidate in (word, *range(DECODED_WORDS)) if candidate not in used
            )
            if (
                address := next(
                    (candidate for candidate in free if candidate < DECODED_WORDS), None
                )
            ) is None:
                task = (
                    next(section.task for section in sections.all if word in _words_of(section))
                    or 0
                )
                played.circuit.refuse(
                    graph.tasks[task].line,
                    f"a sequencer has room for {DECODED_WORDS} verdicts and conditions, and this "
                    "task's would get more; shorten the program",
                )
            self.addresses[word] = address
            for line in lines:
                taken[line].add(address)
        self.verdicts = [(lines, self.addresses[k]) for k, lines in first_listeners.items()]


def _words_of(section: Section) -> Iterator[int]:
    for ask in (*section.asks, *section.collects):
        yield from ask.observables
    yield from (formula.word for formula in section.sends)
    if section.order:
        yield section.order.word
        yield from section.order.stale
