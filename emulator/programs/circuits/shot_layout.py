"""Locates a shot's results and detectors in its rows, given the path that it took."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from emulator.common.logic import TRUE, Logic
from emulator.decoding.plan import PathColumn
from emulator.programs.circuits.sections import Section


class PathColumns:
    """Numbers what differs between paths: each wait, and all other sections of each guard."""

    def __init__(self, sections: list[Section]) -> None:
        self.all: list[PathColumn] = []
        self._numbers: dict[Section | int, int] = {}
        for section in (
            candidate for candidate in sections if candidate.varies or candidate.guard != TRUE
        ):
            if (key := section if section.varies else section.guard) not in self._numbers:
                self._numbers[key] = len(self.all)
                self.all.append(PathColumn(section.guard, section.varies))

    def of(self, section: Section) -> int | None:
        return self._numbers.get(section if section.varies else section.guard)

    def forgetting(self, section: Section) -> list[int]:
        """Returns the columns of the attempts that follow those in which the section lies."""
        guards = (attempt.next_guard for attempt in section.attempts)
        return [self._numbers[guard] for guard in guards if guard is not None]


class ShotLayout:
    """Describes the layout of a shot's rows.

    A `path` is one shot's row of the array `path_name`.
    """

    def __init__(
        self, sections: list[Section], references: list[int], scores_pauli_targets: bool = False
    ) -> None:
        self.scores_pauli_targets = scores_pauli_targets
        self._sections, self.columns = sections, PathColumns(sections)
        self._references = references  # by observable, the value that counts as no flip
        self.is_in_order = all(
            section.declared is None and not section.silent for section in sections
        )
        self.has_blocks = any(section.guard != TRUE or section.ends_task for section in sections)
        self.path_name = "section_passes" if self.has_blocks else "wait_rounds"

    def silent_detectors(self) -> Iterator[tuple[int, int]]:
        """Yields the column of each section that stands for a skipped block, and its detectors."""
        for section in self._sections:
            if section.silent and (column := self.columns.of(section)) is not None:
                yield column, section.silent

    def varying_passes(self, path: Sequence[int]) -> list[int]:
        """Returns the passes of each column."""
        if self.has_blocks:
            return [*path]
        waits = (section for section in self._sections if section.wait is not None)
        pairs = (
            (section, rounds) for section, rounds in zip(waits, path, strict=True) if section.varies
        )
        return [
            rounds // section.layers.total(lambda layer: bool(layer.results))
            for section, rounds in pairs
        ]

    def _played(self, path: Sequence[int]) -> Iterator[tuple[Section, bool]]:
        """Yields each pass of a section, and whether a later attempt makes it forgotten."""
        passes = self.varying_passes(path)
        for section in self._sections:
            column = self.columns.of(section)
            is_forgotten = any(passes[later] for later in self.columns.forgetting(section))
            yield from [(section, is_forgotten)] * (1 if column is None else passes[column])

    def with_named_bits(
        self,
        true_variables: frozenset[int],
        results: Sequence[int],
        path: Sequence[int],
        logic: Logic,
    ) -> frozenset[int]:
        """Returns a shot's variables of 1, with those of its named bits taken from its results."""
        found, start = set(true_variables), 0
        for section, _ in self._played(path):
            section.set_bits(logic, found, results[start : start + section.results])
            start += section.results
        return frozenset(found)

    def sent_places(self, path: Sequence[int]) -> NDArray[np.int64]:
        """Returns, for each detector in the file's order, its place among those that were sent.

        That is -1 for a detector of a skipped block.
        """
        pieces, start = [np.empty(0, np.int64)], 0
        for section, _ in self._played(path):
            order = (
                np.arange(section.detectors)
                if section.declared is None
                else section.declared.argsort()
            )
            pieces += start + order, np.full(section.silent, -1)
            start += section.detectors
        return np.concatenate(pieces)

    def flips(self, results: NDArray[np.uint8], path: Sequence[int]) -> NDArray[np.uint8]:
        """Returns the undecoded flips. Both arrays have a row per shot and a byte per bit."""
        flips, start = np.tile(np.array(self._references, np.uint8), (len(results), 1)), 0
        offsets = {section: section.observable_results() for section in self._sections}
        ends, imported = list[int](), dict[int, int]()  # of each task; the places that it renames
        for section, is_forgotten in self._played(path):
            if section.imports is not None:
                imported = {start - slot: ends[n] - back for slot, n, back, _ in section.imports}
            if section.ends_task:
                ends.append(start)
            for observable, result_offsets in () if is_forgotten else offsets[section].items():
                places = np.array(
                    [imported.get(start + n, start + n) for n in result_offsets], np.int64
                )
                flips[:, observable] ^= np.bitwise_xor.reduce(results[:, places], axis=1)
            start += section.results
        return flips


def rows_by_path(paths: NDArray[np.int64]) -> Iterator[tuple[list[int], NDArray[np.intp]]]:
    """Yields each distinct row of a table, with the places at which it stands."""
    distinct, numbers = np.unique(paths, axis=0, return_inverse=True)
    order = np.argsort(numbers.ravel(), kind="stable")
    places = np.split(order, np.flatnonzero(np.diff(numbers.ravel()[order])) + 1)
    return zip(distinct.tolist(), places, strict=False)
