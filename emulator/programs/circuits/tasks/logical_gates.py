"""Writes logical gates on surface-code patches as tasks of lattice surgery.

Each logical qubit has a data patch, a helper patch below it, and the seams with which that helper
merges. Logical Z is a patch's central row, and logical X its central column, so a quarter turn of
the patch swaps them. Each byproduct of a merge is corrected on the qubits, once its verdict is in.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from emulator.programs.circuits.patches import Check, Patch, Place, surface_patch
from emulator.programs.circuits.writer import CircuitWriter

_OTHER = {"X": "Z", "Z": "X"}
# The observables that each gate needs for its verdicts. "T_AS_S" is the stand-in for a T gate.
VERDICTS = dict.fromkeys("HXYZ", 0) | {"S": 1, "S_DAG": 1, "T_AS_S": 1, "T": 2, "T_DAG": 2, "CX": 2}


class LogicalGate(NamedTuple):
    """One of `VERDICTS`, on logical qubits that are numbered from 0."""

    name: str
    qubits: tuple[int, ...]


class Readout(NamedTuple):
    """A final measurement. With no qubit, it stands for a bit that nothing writes."""

    qubit: int | None
    basis: str = "Z"


class _Merge(NamedTuple):
    """Two patches as one, which measures the product of their logical operators of one basis."""

    patch: Patch
    basis: str
    seam: list[Place]
    joining: list[Place]  # the ancillas that neither patch has by itself
    product: list[Place]  # the ancillas of all checks between the two logical operators


def _central(patch: Patch, size: int) -> Patch:
    middle = size // 2
    row, column = patch.data[middle * size :][:size], patch.data[middle::size]
    return patch._replace(logical={"Z": row, "X": column})


def _moved(patch: Patch, move: Callable[[Place], Place]) -> Patch:
    checks = [
        Check(move(ancilla), basis, tuple(place and move(place) for place in data))
        for ancilla, basis, data in patch.checks
    ]
    return Patch([*map(move, patch.data)], checks, {})


def _places(patch: Patch) -> list[Place]:
    return [*patch.data, *(check.ancilla for check in patch.checks)]


def _merge_of(whole: Patch, first: Patch, second: Patch, basis: str) -> _Merge:
    """`first` lies above `second` for the basis Z, and to its left for X."""
    apart, axis = {*_places(first), *_places(second)}, int(basis == "Z")
    low, high = (patch.logical[basis][0][axis] for patch in (first, second))
    between = (c for c in whole.checks if c.basis == basis and low < c.ancilla[axis] < high)
    return _Merge(
        whole,
        basis,
        [place for place in whole.data if place not in apart],
        [check.ancilla for check in whole.checks if check.ancilla not in apart],
        [check.ancilla for check in between],
    )


class _Site:
    """The patches of one logical qubit."""

    def __init__(self, number: int, size: int) -> None:
        left = number * (size + 3)
        self.data = _central(surface_patch(0, size, size, left), size)
        self.helper = _central(surface_patch(size + 1, size, size, left), size)
        tall = surface_patch(0, 2 * size + 1, size, left)
        self.with_helper = _merge_of(tall, self.data, self.helper, "Z")
        # Where a target's patch would lie, if it were the helper's neighbour.
        self._beside = _central(surface_patch(size + 1, size, size, left + size + 1), size)
        wide = surface_patch(size + 1, size, 2 * size + 1, left)
        self._wide = _merge_of(wide, self.helper, self._beside, "X")
        self.places = [*_places(tall), *self._wide.seam, *self._wide.joining]

    def helper_with(self, target: Patch) -> _Merge:
        """Any patch can take the neighbour's place, as if its qubits were wired there."""
        theirs = dict(zip(_places(self._beside), _places(target), strict=True))
        patch = _moved(self._wide.patch, lambda place: theirs.get(place, place))
        return self._wide._replace(
            patch=patch, product=[theirs.get(place, place) for place in self._wide.product]
        )


class LogicalWriter:
    """Writes one program. The verdicts are its first observables, and the readouts its last."""

    def __init__(self, qubits: int, size: int, rounds: int, error: float) -> None:
        self._size, self._rounds, self._next_verdict = size, rounds, 0
        self._sites = [_Site(number, size) for number in range(qubits)]
        everything = Patch([place for site in self._sites for place in site.places], [], {})
        self._writer = CircuitWriter([everything], error)

    def lines(self, gates: Sequence[LogicalGate], readouts: Sequence[Readout]) -> list[str]:
        """All qubits begin in 0."""
        writer = self._writer
        writer.lines += [
            "# Any two patches may merge, with no routing. There is no noise in the magic states,",
            "# in the quarter turn after a logical H, or in each patch's first round.",
        ]
        for site in self._sites:
            with writer.tagged("task"):
                writer.noiseless = {*_places(site.data)}
                writer.prepare(site.data)
                writer.round(site.data.checks)
                writer.noiseless = ()
                writer.rounds(site.data.checks, self._rounds)
        for gate in gates:
            self._gate(gate.name, *(self._sites[qubit] for qubit in gate.qubits))
        first = self._next_verdict
        for qubit, basis in dict.fromkeys(readouts):
            places = [first + n for n, other in enumerate(readouts) if other == (qubit, basis)]
            with writer.tagged("task"):
                patch = None if qubit is None else self._sites[qubit].data
                results = writer.read_out(patch, basis) if patch else []
                for observable in places:
                    writer.include(observable, results)
        return writer.lines

    def _gate(self, name: str, site: _Site, target: _Site | None = None) -> None:
        writer, data, verdict = self._writer, site.data, self._next_verdict
        self._next_verdict += VERDICTS[name]
        for waiting in (site, target) if target else ():
            with writer.tagged("idle"):
                writer.round(waiting.data.checks)
        with writer.tagged("task"):
            if target:
                self._cnot(site, target.data, verdict)
            elif name in ("T", "T_DAG"):
                self._t_gate(site, name.replace("T", "S", 1), verdict)
            elif name == "H":
                self._hadamard(data)
            elif name in ("X", "Y", "Z"):
                for basis in "XZ" if name == "Y" else name:
                    writer.gate(basis, data.logical[basis])
                writer.round(data.checks)
            else:
                self._teleport(site, "S_DAG" if name == "S_DAG" else "S", verdict, verdict)
                self._correct_phase(data, verdict)
                if name == "T_AS_S":  # as long as the S gate by which a T is corrected
                    writer.rounds(data.checks, self._rounds + 2)

    def _hadamard(self, data: Patch) -> None:
        """H on each qubit leaves the patch lying on its side. Two mirrorings turn it back."""
        writer, (left, top), side = self._writer, data.data[0], 2 * self._size - 2

        def transposed(place: Place) -> Place:
            return place[1] - top + left, place[0] - left + top

        def mirrored(place: Place) -> Place:
            return 2 * left + side - place[0], place[1]

        writer.layer("H", data.data)
        for mirror in (transposed, mirrored):
            pairs = ((place, mirror(place)) for place in data.data if place < mirror(place))
            writer.gate("SWAP", (place for pair in pairs for place in pair))
        writer.move_checks({c.ancilla: mirrored(transposed(c.ancilla)) for c in data.checks})
        writer.round(data.checks)

    def _t_gate(self, site: _Site, s_gate: str, verdict: int) -> None:
        """The first verdict says whether the inverse was applied, which `s_gate` puts right."""
        self._teleport(site, f"{s_gate}[T]", verdict, verdict + 1)
        self._writer.wait(site.data.checks, verdict)
        with self._writer.block(verdict):
            self._teleport(site, s_gate, verdict + 1, verdict + 1)
        self._correct_phase(site.data, verdict + 1)

    def _teleport(self, site: _Site, gate: str, product: int, phase: int) -> None:
        """The observable `product` gets the two patches' ZZ, and `phase` the helper's X."""
        writer, helper, merge = self._writer, site.helper, site.with_helper
        writer.lines.append("TICK")
        writer.noiseless = {*_places(helper)}
        writer.prepare(helper, "X")
        writer.turn_about_z(helper, [gate])
        writer.round(site.data.checks + helper.checks)
        writer.noiseless = ()
        results = self._merge(merge, [], product)
        seam = results[merge.seam[self._size // 2]]
        writer.include(phase, [seam, *writer.read_out(helper, "X")])
        writer.round(site.data.checks)

    def _correct_phase(self, data: Patch, verdict: int) -> None:
        """Rounds after the split let the verdict see both ends of any error near it."""
        self._writer.rounds(data.checks, max(self._rounds, 2))
        self._writer.wait(data.checks, verdict)
        self._writer.gate(f"Z[if=L{verdict}]", data.logical["Z"])

    def _cnot(self, site: _Site, target: Patch, verdict: int) -> None:
        """The helper's Z is measured with the control's, its X with the target's, and its Z alone.

        The first verdict decides an X on the target, and the second a Z on the control.
        """
        writer, control, middle = self._writer, site.data, self._size // 2
        first, second = site.with_helper, site.helper_with(target)
        writer.prepare(site.helper, "X")
        results = self._merge(first, target.checks, verdict)
        writer.include(verdict + 1, [results[first.seam[middle]]])
        results = self._merge(second, control.checks, verdict + 1)
        writer.include(verdict, [results[second.seam[middle]], *writer.read_out(site.helper, "Z")])
        both = control.checks + target.checks
        writer.rounds(both, self._rounds + 1)
        writer.wait(both, verdict, verdict + 1)
        writer.gate(f"X[if=L{verdict}]", target.logical["X"])
        writer.gate(f"Z[if=L{verdict + 1}]", control.logical["Z"])

    def _merge(self, merge: _Merge, beside: list[Check], observable: int) -> dict[Place, int]:
        """Merges two patches and splits them again. Returns the results of the seam."""
        writer, checks = self._writer, merge.patch.checks + beside
        writer.lines.append("TICK")
        writer.reset(merge.seam, _OTHER[merge.basis])
        writer.reset(merge.joining)
        first = writer.round(checks)
        writer.include(observable, [first[ancilla] for ancilla in merge.product])
        writer.rounds(checks, self._rounds - 1)
        writer.lines.append("TICK")
        results = writer.measure(merge.seam, _OTHER[merge.basis])
        kept = (check for check in merge.patch.checks if check.ancilla not in merge.joining)
        writer.shrink(merge.patch, kept, results)
        return results
