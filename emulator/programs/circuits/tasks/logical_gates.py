"""Writes logical gates on surface-code patches as tasks of lattice surgery.

Each logical qubit has a data patch, a helper patch below it, and the seams with which that helper
merges. Logical Z is a patch's central row, and logical X its central column, so a quarter turn of
the patch swaps them.

A Pauli byproduct is corrected at once, by feedback on the raw results. A misread result then leaves
a Pauli error that the decoder's model knows of, just as in a Pauli frame. So only T gates wait.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from emulator.programs.circuits.patches import Check, Patch, Place, surface_patch
from emulator.programs.circuits.writer import CircuitWriter

_ResultUser: TypeAlias = Callable[[list[int]], None]  # takes places in the record
_OTHER = {"X": "Z", "Z": "X"}
WAITING_GATES = "T", "T_DAG", "T_AS_S"  # each has one verdict; the last stands in for a T gate


class LogicalGate(NamedTuple):
    """Names H, X, Y, Z, S, S_DAG, CX or one of `WAITING_GATES`, on qubits numbered from 0."""

    name: str
    qubits: tuple[int, ...]


class FinalReadout(NamedTuple):
    """Names a final measurement. With no qubit, it stands for a bit that nothing writes."""

    qubit: int | None
    basis: str = "Z"


class _Merge(NamedTuple):
    """Joins two patches, to measure the product of their logical operators of one basis."""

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
    """Returns a merge, in which `first` is above `second` for Z, and to its left for X."""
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
    """Lays out the patches of one logical qubit."""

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
        """Returns the helper's merge with any patch, as if that were wired beside it."""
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

    def lines(self, gates: Sequence[LogicalGate], readouts: Sequence[FinalReadout]) -> list[str]:
        """Returns the program's lines. All qubits begin in 0."""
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
        writer, data = self._writer, site.data
        for waiting in (site, target) if target else ():
            with writer.tagged("idle"):
                writer.round(waiting.data.checks)
        with writer.tagged("task"):
            if target:
                self._cnot(site, target.data)
            elif name in WAITING_GATES:
                self._t_gate(site, name)
            elif name == "H":
                self._hadamard(data)
            elif name in ("X", "Y", "Z"):
                for basis in "XZ" if name == "Y" else name:
                    writer.gate(basis, data.logical[basis])
                writer.round(data.checks)
            else:
                self._teleport(site, name, partial(writer.feed_back, "Z", data))

    def _hadamard(self, data: Patch) -> None:
        """Applies H to each qubit, which turns the patch, and turns it back by two mirrorings."""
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

    def _t_gate(self, site: _Site, name: str) -> None:
        """Teleports a gate, and applies its square if the verdict says that the inverse acted."""
        writer, data, verdict = self._writer, site.data, self._next_verdict
        self._next_verdict += 1
        s_gate = "S_DAG" if name == "T_DAG" else "S"
        gate = "S" if name == "T_AS_S" else f"{s_gate}[T]"
        self._teleport(site, gate, partial(writer.include, verdict))
        writer.wait(data.checks, verdict)
        if name == "T_AS_S":
            writer.gate(f"Z[if=L{verdict}]", data.logical["Z"])
            writer.rounds(data.checks, self._rounds + 2)  # as long as a T gate's correction
            return
        with writer.block(verdict):
            self._teleport(site, s_gate, partial(writer.feed_back, "Z", data))
        writer.round(data.checks)

    def _teleport(self, site: _Site, gate: str, use_product: _ResultUser) -> None:
        """Applies a rotation about Z, or its inverse where the two patches' ZZ is 1."""
        writer, helper, merge = self._writer, site.helper, site.with_helper
        writer.lines.append("TICK")
        writer.noiseless = {*_places(helper)}
        writer.prepare(helper, "X")
        writer.turn_about_z(helper, [gate])
        writer.round(site.data.checks + helper.checks)
        writer.noiseless = ()
        seam = self._merge(merge, [], use_product)
        writer.feed_back("Z", site.data, [seam, *writer.read_out(helper, "X")])
        writer.round(site.data.checks)

    def _cnot(self, site: _Site, target: Patch) -> None:
        """Measures the helper's Z with the control's, its X with the target's, and its Z alone."""
        writer, control = self._writer, site.data
        flip_target = partial(writer.feed_back, "X", target)
        flip_control = partial(writer.feed_back, "Z", control)
        writer.prepare(site.helper, "X")
        flip_control([self._merge(site.with_helper, target.checks, flip_target)])
        seam = self._merge(site.helper_with(target), control.checks, flip_control)
        flip_target([seam, *writer.read_out(site.helper, "Z")])
        writer.round(control.checks + target.checks)

    def _merge(self, merge: _Merge, beside: list[Check], use_product: _ResultUser) -> int:
        """Merges two patches and splits them again. Returns the result of the seam's middle."""
        writer, checks = self._writer, merge.patch.checks + beside
        writer.lines.append("TICK")
        writer.reset(merge.seam, _OTHER[merge.basis])
        writer.reset(merge.joining)
        first = writer.round(checks)
        use_product([first[ancilla] for ancilla in merge.product])
        writer.rounds(checks, self._rounds - 1)
        writer.lines.append("TICK")
        results = writer.measure(merge.seam, _OTHER[merge.basis])
        kept = (check for check in merge.patch.checks if check.ancilla not in merge.joining)
        writer.shrink(merge.patch, kept, results)
        return results[merge.seam[self._size // 2]]
