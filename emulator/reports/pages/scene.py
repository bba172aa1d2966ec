"""Collects what a shot's page draws by round: detectors, events, faults and corrections."""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np

from emulator.common.text import Json, counted
from emulator.decoding.corrections import ShotEdge
from emulator.explaining.explanation import Explanation
from emulator.explaining.history import TrueFault
from emulator.explaining.place_kinds import BURST, OTHER, TASK, PlaceKind
from emulator.reports.pages.geometry import Geometry, Spot
from protocol.wire.clock import TICKS_PER_NS

_MOST_MARKS = 40_000  # events, faults and edges together
_MOST_ROUNDS = 2000
_MOST_SITE_ROUNDS = 6_000_000  # each takes a quarter of a byte
_MOST_SITES = 30_000


def _tooltip(fault: TrueFault) -> str:
    line = f", line {fault.line}" if fault.line else ""
    return f"{fault.what[:60]} ({fault.cause}{line})"


class Scene:
    """Keeps the rounds around the chain that the page has room for.

    Attributes:
        rounds: Those rounds.
        focus: The round that the page opens with.
        left_out: A sentence for each thing that is not drawn.
        shadings: The kinds of place that `data` has shaded.
    """

    def __init__(self, explanation: Explanation, corrections: list[ShotEdge]) -> None:
        self._explanation, self._shot = explanation, explanation.shot
        self._history = history = self._shot.history
        self._geometry = Geometry(self._shot)
        self._beyond = cache(self._geometry.beyond)
        self._corrections = corrections
        self._events = np.flatnonzero(self._shot.events).tolist()
        blamed = [fault.round for cause in [*explanation.causes][:1] for fault in cause.faults]
        seen = [history.detectors[detector].round for detector in self._events[:1]]
        self.focus = min(blamed or seen or [0])
        self._sites = [*dict.fromkeys(self._geometry.detectors)]
        self.left_out: list[str] = []
        self.shadings: dict[PlaceKind, None] = {}
        if len(self._sites) > _MOST_SITES:
            self._sites = []
            self.left_out.append("Detectors that did not fire are not drawn.")
        self.rounds = self._chosen_rounds()

    def _chosen_rounds(self) -> range:
        detectors, count = self._history.detectors, max(len(self._history.round_ends), 1)
        marks = Counter(detectors[detector].round for detector in self._events)
        marks.update(3 * [fault.round for fault in self._history.faults])
        marks.update(detectors[min(e.detectors)].round for e in self._corrections if e.detectors)
        most = min(_MOST_ROUNDS, _MOST_SITE_ROUNDS // max(len(self._sites), 1))
        kept, total = list[int](), 0
        for number in sorted(range(count), key=lambda round_: abs(round_ - self.focus))[:most]:
            total += marks[number]
            if kept and total > _MOST_MARKS:
                break
            kept.append(number)
        rounds = range(min(kept), max(kept) + 1)
        if len(rounds) < count:
            self.left_out.append(
                f"The pictures have rounds {rounds[0]:,} to {rounds[-1]:,} of the shot's "
                f"{counted(count, 'round')}, and the chain wherever it lies."
            )
        return rounds

    def data(self) -> Json:
        """Returns what the script draws. A mark begins with x, y and the round of each end."""
        geometry, detectors = self._geometry, self._history.detectors
        blamed = self._explanation.blamed
        events = [
            [*self._node(index), detectors[index].number]
            for index in self._events
            if detectors[index].round in self.rounds
        ]
        faults = [
            [*geometry.qubits[qubit], fault.round, fault in blamed, _tooltip(fault)]
            for fault in self._history.faults
            if fault.round in self.rounds
            for qubit in [target.qubit for target in fault.paulis[:2]] or fault.qubits[:1]
            if qubit in geometry.qubits
        ]
        marks: Json = {"events": events, "faults": faults, "edges": [*self._edges()]}
        if (count := sum(map(len, marks.values()))) > 2 * _MOST_MARKS:
            share = 2 * _MOST_MARKS / count
            marks = {name: kind[: int(share * len(kind))] for name, kind in marks.items()}
            self.left_out.append(f"Only {share:.0%} of that round's marks are drawn.")
        return marks | {
            "sites": self._sites,
            "qubits": [*geometry.qubits.values()],
            "pitch": geometry.pitch,
            "first": self.rounds.start,
            "focus": self.focus,
            "rounds": [*self._described_rounds()],
            "chain": [*self._chain()],
        }

    def _node(self, detector: int) -> tuple[float, float, int]:
        return *self._geometry.detectors[detector], self._history.detectors[detector].round

    def _segments(self, edge: ShotEdge) -> Iterator[list[float]]:
        """Yields an edge's line segments, whose last number is 1 if they run to the boundary."""
        nodes = [self._node(detector) for detector in sorted(edge.detectors)]
        if len(nodes) == 1:
            x, y, round_ = nodes[0]
            end = self._beyond(Spot(x, y))
            yield [x, y, round_, round(end.x, 2), round(end.y, 2), round_, 1]
        for start, end_node in pairwise(nodes):
            yield [*start, *end_node, 0]

    def _edges(self) -> Iterator[list[float]]:
        """Yields segments. The last number of each says whether it is a correction's."""
        struck = (
            (component.edge, False) for component in self._explanation.verdicts.symptoms.edges
        )
        for edge, is_correction in (*struck, *((edge, True) for edge in self._corrections)):
            for segment in self._segments(edge):
                if segment[2] in self.rounds or segment[5] in self.rounds:
                    yield [*segment, int(is_correction)]

    def _chain(self) -> Iterator[list[float]]:
        """Yields the segments of chains only. Other blamed faults are not drawn as one."""
        for cause in (cause for cause in self._explanation.causes if cause.is_chain):
            struck = ((component.edge, False) for component in cause.fault_edges[:500])
            for edge, is_correction in (*struck, *((edge, True) for edge in cause.corrections)):
                yield from ([*segment, int(is_correction)] for segment in self._segments(edge))

    def _described_rounds(self) -> Iterator[Json]:
        """Yields a description of each round.

        Its `sites` has a hexadecimal digit for each four sites, with the first in its top bit.
        """
        history, number_of = self._history, {site: n for n, site in enumerate(self._sites)}
        # Where patches go at their own pace, the shading and the times follow the blamed patch.
        blamed = (qubit for fault in self._explanation.blamed for qubit in fault.qubits)
        focus = next(map(self._shot.sequencer_of.get, blamed), None)
        bursts = {fault.round for fault in history.faults if fault.is_from_burst}
        present = np.zeros((len(self.rounds), len(self._sites)), bool)
        for detector, point in zip(history.detectors, self._geometry.detectors, strict=True):
            if detector.round in self.rounds and detector.results and self._sites:
                present[detector.round - self.rounds.start, number_of[point]] = True
        for number, row in zip(self.rounds, present, strict=True):
            played = history.round_places.get(number, {})
            near = [place for place, players in played.items() if focus in players]
            near = near if focus else [*played]
            kinds = {BURST} if number in bursts else {place.kind for place in near}
            shading = kinds.pop() if len(kinds) == 1 and kinds.isdisjoint([OTHER, TASK]) else None
            if shading:
                self.shadings[shading] = None
            places = [*dict.fromkeys([*near, *played])]
            names = [place.name for place in places[:2] if len(history.places) > 1]
            names += [f"{len(places) - 2} more"] if len(places) > 2 else []
            end = history.round_ends[number] if history.round_ends else 0
            end = history.sequencer_ends.get((focus or "", number), end)
            yield {
                "sites": np.packbits(row).tobytes().hex(),
                "ns": round(end / TICKS_PER_NS),
                "colour": shading.colour if shading else "",
                "place": "; ".join(names),
            }
