"""Runs the paper's experiments through the rack, and computes the exact model beside them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import RunError
from emulator.config.schema import RackFile
from emulator.paper.bitflip import protocols
from emulator.paper.bitflip.curves import Curves
from emulator.paper.bitflip.matching import matching_table
from emulator.reports.result import ProtocolResult
from emulator.reports.sheets import SheetRow
from emulator.runs.options import Options
from emulator.runs.runner import Runner

CYCLES = range(1, 9)
STATES = [f"{word:03b}" for word in range(8)]
REPETITIONS = 5
MEANS = ("d1", "d2", "d3", "majority")
PARITIES = ("ee", "oe", "eo", "oo")  # by syndrome; At's parity is written first
ANCILLA_MEANS = ("at", "ab", "at*ab")
_BY_SYNDROME = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]]).T

Values = NDArray[np.float64]


class Series(NamedTuple):
    """Holds one quantity for N from 1 to 8."""

    sampled: Values  # by repetition and N
    exact: Values

    @property
    def mean(self) -> Values:
        mean: Values = self.sampled.mean(axis=0)
        return mean

    @property
    def bars(self) -> Values:
        return np.stack([self.mean - self.sampled.min(0), self.sampled.max(0) - self.mean]).clip(0)


@dataclass
class Campaign:
    """Holds the results of all runs that the paper's figures and claims need."""

    rack: RackFile
    shots: int
    seed: int
    # Keyed by protocol, state and quantity.
    series: dict[tuple[str, str, str], Series] = field(default_factory=dict)
    results: dict[tuple[str, int], ProtocolResult] = field(default_factory=dict)  # of state 111

    def of(self, protocol: str, quantity: str = "majority", state: str = "111") -> Series:
        return self.series[protocol, state, quantity]

    def rows(self) -> list[SheetRow]:
        return [
            dict(zip(("protocol", "state", "quantity"), key, strict=True))
            | {"cycles": n, "mean": float(column.mean()), "exact": float(exact)}
            | {"min": float(column.min()), "max": float(column.max())}
            for key, series in self.series.items()
            for n, column, exact in zip(CYCLES, series.sampled.T, series.exact, strict=True)
        ]


def exact_means(curves: Curves, protocol: str) -> Values:
    return np.array([curves.means(protocol, n, "111", matching_table(n)) for n in CYCLES])


def run_campaign(
    runner: Runner, rack: RackFile, shots: int, seed: int, progress: Callable[[int, int], None]
) -> Campaign:
    campaign, curves = Campaign(rack, shots, seed), Curves(rack)
    total, done = len(protocols.PROTOCOLS) * len(CYCLES) + len(STATES), 0

    def run(protocol: str, cycles: int, state: str, number: int) -> Any:
        """Runs the five repetitions of one point, as consecutive shots of one run."""
        nonlocal done
        job = protocols.build(rack, protocols.experiment(protocol, cycles, state))
        options = Options(REPETITIONS * shots, (seed + number) % (1 << 64), records=True)
        result = runner.execute(job, options)
        progress(done := done + 1, total)
        if not result.records["completed"].reshape(REPETITIONS, -1).any(axis=1).all():  # type: ignore[index]
            cause = "{component} {reason}".format(**result.failures[0])
            raise RunError(f"no shot of a repetition of {protocol} completed: {cause}")
        return result

    def repetitions(records: Mapping[str, Any], values: NDArray[Any]) -> Values:
        good = records["completed"].reshape(REPETITIONS, shots, 1)
        means: Values = values.reshape(REPETITIONS, shots, -1).mean(axis=1, where=good)
        return means

    for protocol in protocols.PROTOCOLS:
        # As in the paper, post-processing works on the very shots of the uncorrected runs.
        base = 8 * protocols.PROTOCOLS.index(protocol.replace("dec-offline", "uncorrected"))
        columns, exact = [], exact_means(curves, protocol)
        for n in CYCLES:
            result = run(protocol, n, "111", base + n)
            values = np.column_stack([result.records["data"], result.records["majority"]])
            columns.append(repetitions(result.records, values))
            campaign.results[protocol, n] = cast(ProtocolResult, result)
        for k, name in enumerate(MEANS):
            campaign.series[protocol, "111", name] = Series(
                np.stack(columns, 1)[..., k], exact[:, k]
            )
    for number, state in enumerate(STATES, 100):
        records = run("uncorrected", CYCLES[-1], state, number).records
        syndromes = records["ancillas"][..., 0] + 2 * records["ancillas"][..., 1]
        shares = np.stack([repetitions(records, syndromes == k) for k in range(4)], axis=2)
        weights = np.hstack([np.eye(4), _BY_SYNDROME])
        sampled, exact = shares @ weights, curves.syndromes(CYCLES[-1], state) @ weights
        for k, name in enumerate(PARITIES + ANCILLA_MEANS):
            campaign.series["uncorrected", state, name] = Series(sampled[..., k], exact[:, k])
    return campaign
