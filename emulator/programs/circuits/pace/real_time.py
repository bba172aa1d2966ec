"""Reads from a run's counts how a board fared that got its rounds on the wall clock."""

from collections.abc import Iterator

from emulator.common.statistics import percentiles
from emulator.programs.job import Counts, RunWarning
from emulator.programs.shapes import Pacing
from protocol.wire.frames import DECODER

_MOST_LATE = 0.05  # the fraction of rounds that may leave late, for the pace to count as kept
_LEAST_GROWTH = 0.02  # of a period in each round, from which a board's delay counts as growing


class PacedBoard:
    """Reads the counts of a `RoundPacer`. It is false if the run had none."""

    def __init__(self, counts: Counts) -> None:
        self._counts = {key[1:]: count for key, count in counts.items() if key[0] == "paced"}

    def __bool__(self) -> bool:
        return bool(self._counts)

    def _total(self, name: str) -> int:
        return sum(self._histogram(name).values())

    def _histogram(self, name: str) -> dict[float, int]:
        return {value: count for (key, value), count in self._counts.items() if key == name}

    @property
    def replies_to_rounds(self) -> bool:
        return self._total("timed") > self._total("untimed")

    @property
    def is_pace_kept(self) -> bool:
        return self._total("late") <= _MOST_LATE * self._total("lateness_us")

    def keeps_up(self, load: float) -> bool | None:
        """Returns whether the board's delay stays bounded. A long pipeline alone does no harm.

        A board that is busy all the time, at a slower pace than was asked for, cannot be judged.
        """
        if not (self.replies_to_rounds and self._total("intervals")):
            return None
        if load < 1:
            return True
        if self._total("delay_growth_ppm") / 1e6 > _LEAST_GROWTH * self._total("intervals"):
            return False
        return True if self.is_pace_kept else None

    def pacing(self) -> Pacing | None:
        lateness, intervals = (
            percentiles(self._histogram(n)) for n in ("lateness_us", "interval_us")
        )
        if not (lateness and intervals):
            return None
        rounds = self._total("lateness_us")
        return Pacing(
            rounds=rounds, late=self._total("late"), lateness_us=lateness, interval_us=intervals
        )

    def warnings(self) -> Iterator[RunWarning]:
        if not self.is_pace_kept and (pacing := self.pacing()):
            yield RunWarning(
                "run",
                f"could not keep the pace of --round-us: {pacing['late']:,} of "
                f"{pacing['rounds']:,} rounds left late. That is not counted against the board, "
                "but it had more time than it should; raise --round-us, or free a core",
            )
        if not self.replies_to_rounds:
            text = "does not reply to each round as it comes, so its backlog cannot be told"
            yield RunWarning(DECODER, text)
