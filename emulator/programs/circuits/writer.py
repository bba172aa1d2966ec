"""Writes rounds on patches as a Stim circuit, and keeps track of what each check should give."""

import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import groupby

from emulator.programs.circuits.patches import Check, Patch, Place


class CircuitWriter:
    """Writes a Stim circuit with the noise of Stim's generated ones, at probability `error`."""

    def __init__(self, patches: Iterable[Patch], error: float) -> None:
        places = {p for patch in patches for p in (*patch.data, *(c.ancilla for c in patch.checks))}
        self._numbers = {place: n for n, place in enumerate(sorted(places, key=lambda p: p[::-1]))}
        self.lines = [f"QUBIT_COORDS({x}, {y}) {n}" for (x, y), n in self._numbers.items()]
        self._error, self._results = error, 0
        self._known: dict[Place, list[int]] = {}  # by check, the results whose parity it must have
        self.noiseless: Collection[Place] = ()  # the qubits that get no noise for now
        # After a block: its verdict, and what the checks must give if it was skipped.
        self._if_skipped: tuple[int, dict[Place, list[int]]] | None = None

    def gate(self, name: str, places: Iterable[Place]) -> None:
        if targets := " ".join(str(self._numbers[place]) for place in places):
            self.lines.append(f"{name} {targets}")

    def reset(self, places: Sequence[Place], basis: str = "Z") -> None:
        self.gate("R" if basis == "Z" else "RX", places)
        self._flip(places, basis)

    def prepare(self, patch: Patch, basis: str = "Z") -> None:
        """Prepares a patch in logical 0, or in logical + for the basis X."""
        ancillas = [check.ancilla for check in patch.checks]
        if basis == "Z":
            self.reset([*patch.data, *ancillas])
        else:
            self.reset(patch.data, basis)
            self.reset(ancillas)
        self._known |= {check.ancilla: [] for check in patch.checks if check.basis == basis}

    def measure(self, places: Sequence[Place], basis: str, name: str = "") -> dict[Place, int]:
        """Measures qubits, and returns each one's index in the record."""
        self._flip(places, basis)
        self.gate(name or ("M" if basis == "Z" else "MX"), places)
        self._results += len(places)
        return {place: self._results - len(places) + n for n, place in enumerate(places)}

    def round(
        self, checks: Sequence[Check], beside: Callable[[], object] | None = None
    ) -> dict[Place, int]:
        """Writes a round, and returns its results.

        `beside` writes what happens during its readout.
        """
        ancillas = [check.ancilla for check in checks]
        turned = [check.ancilla for check in checks if check.basis == "X"]
        self.lines.append("TICK")
        self._noise("DEPOLARIZE1", dict.fromkeys(q for check in checks for q in check.support))
        self.layer("H", turned)
        for met in zip(*(check.data for check in checks), strict=True):
            pairs = (
                (check.ancilla, qubit) if check.basis == "X" else (qubit, check.ancilla)
                for check, qubit in zip(checks, met, strict=True)
                if qubit
            )
            self.layer("CX", [place for pair in pairs for place in pair])
        self.layer("H", turned)
        if beside:
            beside()
        results = self.measure(ancillas, "Z", "MR")
        self._flip(ancillas, "Z")
        self._compare({ancilla: [result] for ancilla, result in results.items()})
        return results

    def rounds(self, checks: Sequence[Check], count: int) -> None:
        """Writes `count` rounds. Those that come out alike become a loop."""
        texts = [self._captured(checks) for _ in range(min(count, 2))]
        for text, alike in groupby(texts):
            passes = len(list(alike)) + (max(count - 2, 0) if text == texts[-1] else 0)
            self.lines += text if passes == 1 else _block(f"REPEAT {passes}", text)
        skipped = max(count - 2, 0) * len(checks)
        self._results += skipped
        self._known |= {
            check.ancilla: [self._known[check.ancilla][0] + skipped] for check in checks if count
        }

    def wait(self, checks: Sequence[Check], *observables: int) -> None:
        verdicts = ",".join(f"L{observable}" for observable in observables)
        self.lines += _block(f"REPEAT[until={verdicts}] 1", self._captured(checks))

    @contextlib.contextmanager
    def block(self, verdict: int) -> Iterator[None]:
        """Wraps what the block writes in a condition on the verdict."""
        outer, self.lines, known = self.lines, [], {**self._known}
        yield
        self.lines = outer + _block(f"REPEAT[if=L{verdict}] 1", self.lines)
        self._if_skipped = verdict, known

    @contextlib.contextmanager
    def tagged(self, tag: str) -> Iterator[None]:
        """Wraps what the block writes as a task or an idle block."""
        outer, self.lines = self.lines, []
        yield
        outer += _block(f"REPEAT[{tag}] 1", self.lines)
        self.lines = outer

    def move_checks(self, moves: dict[Place, Place]) -> None:
        """Notes that gates have turned each of these ancillas' checks into another's."""
        self._known |= {new: self._known[old] for old, new in moves.items()}

    def turn_about_z(self, patch: Patch, gates: Iterable[str]) -> None:
        """Applies gates such as S and T to the logical qubit, with no noise and no protection."""
        first, *others = patch.logical["Z"]
        gathering = [place for other in others for place in (other, first)]
        self.gate("CX", gathering)
        for gate in gates:
            self.gate(gate, [first])
        self.gate("CX", gathering)

    def read_out(self, patch: Patch, basis: str) -> list[int]:
        """Measures a patch's data qubits, and returns the results of the logical operator."""
        results = self.measure(patch.data, basis)
        checks = [check for check in patch.checks if check.basis == basis]
        self._compare({check.ancilla: [results[q] for q in check.support] for check in checks})
        for check in patch.checks:
            self._known.pop(check.ancilla, None)
        return [results[place] for place in patch.logical[basis]]

    def project(self, patch: Patch, logical: str) -> int:
        """Measures every check and then one logical operator, with no noise. Returns the last."""
        products = [
            self._product(dict.fromkeys(check.support, check.basis)) for check in patch.checks
        ]
        self.lines += [f"MPP {' '.join(products)}"]
        self._results += len(products)
        first = self._results - len(products)
        self._compare({check.ancilla: [first + n] for n, check in enumerate(patch.checks)})
        self.lines.append(f"MPP {self._product(_logical(patch, logical))}")
        self._results += 1
        return self._results - 1

    def shrink(self, merged: Patch, kept: Iterable[Check], results: dict[Place, int]) -> None:
        """Notes that some data qubits were measured.

        The checks of that basis go on without them.
        """
        ancillas = {check.ancilla for check in kept}
        for check in merged.checks:
            if check.ancilla not in ancillas:
                del self._known[check.ancilla]
            else:
                self._known[check.ancilla] += [results[q] for q in check.support if q in results]

    def include(self, observable: int, results: Iterable[int]) -> None:
        self.lines.append(f"OBSERVABLE_INCLUDE({observable}) {self._records(results)}")

    def feed_back(self, basis: str, patch: Patch, results: Iterable[int]) -> None:
        """Applies the patch's logical X or Z for each of those results that is 1."""
        for result in results:
            control = self._records([result])
            pairs = (f"{control} {self._numbers[place]}" for place in patch.logical[basis])
            self.lines.append(f"C{basis} {' '.join(pairs)}")

    def include_logical(self, observable: int, patch: Patch, basis: str) -> None:
        """Includes a logical operator as Pauli targets, which define a flip and change no value."""
        targets = self._product(_logical(patch, basis)).replace("*", " ")
        self.lines.append(f"OBSERVABLE_INCLUDE({observable}) {targets}")

    def _captured(self, checks: Sequence[Check]) -> list[str]:
        outer, self.lines = self.lines, []
        self.round(checks)
        captured, self.lines = self.lines, outer
        return captured

    def _compare(self, results: dict[Place, list[int]]) -> None:
        verdict, skipped = self._if_skipped or (0, {})
        for (x, y), latest in results.items():
            cases = {"": self._known.get((x, y))}
            if (x, y) in skipped:
                cases = {f"[if=L{verdict}]": cases[""], f"[if=!L{verdict}]": skipped[x, y]}
            for tag, known in cases.items():
                if known is not None:
                    self.lines.append(f"DETECTOR{tag}({x}, {y}, 0) {self._records(latest + known)}")
        self._if_skipped = None
        self._known |= results
        self.lines.append("SHIFT_COORDS(0, 0, 1)")

    def _records(self, results: Iterable[int]) -> str:
        return " ".join(f"rec[{result - self._results}]" for result in results)

    def _product(self, paulis: dict[Place, str]) -> str:
        return "*".join(f"{pauli}{self._numbers[place]}" for place, pauli in paulis.items())

    def layer(self, name: str, places: list[Place]) -> None:
        """Writes a gate with its noise, and a TICK."""
        if places:
            self.gate(name, places)
            self._noise("DEPOLARIZE1" if name == "H" else "DEPOLARIZE2", places)
            self.lines.append("TICK")

    def _flip(self, places: Iterable[Place], basis: str) -> None:
        self._noise("X_ERROR" if basis == "Z" else "Z_ERROR", places)

    def _noise(self, name: str, places: Iterable[Place]) -> None:
        """Writes a channel, even at probability 0, or the file would get the rack's noise."""
        noisy = (place for place in places if place not in self.noiseless)
        self.gate(f"{name}({self._error!r})", noisy)


def _logical(patch: Patch, basis: str) -> dict[Place, str]:
    if basis != "Y":
        return dict.fromkeys(patch.logical[basis], basis)
    column, row = _logical(patch, "X"), _logical(patch, "Z")
    return column | row | dict.fromkeys(column.keys() & row.keys(), "Y")


def _block(header: str, lines: list[str]) -> list[str]:
    return [header + " {", *(f"    {line}" for line in lines), "}"]
