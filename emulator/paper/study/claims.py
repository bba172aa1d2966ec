"""Tests each claim of the paper, and gives a verdict.

Verdicts on fidelity come from the exact model, so that they do not change with the seed.
"""

from collections.abc import Callable, Iterator
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from emulator.paper.bitflip.curves import Curves
from emulator.paper.study.campaign import (
    CYCLES,
    PARITIES,
    REPETITIONS,
    STATES,
    Campaign,
    Values,
    exact_means,
)
from emulator.paper.study.tables import table_one, table_s1

_N = np.array(CYCLES)
_SMALL = 0.01  # the least difference that the paper itself calls an improvement
_SIGMAS = 4.5  # of some 600 points, one run in 250 has one further out by chance


class Claim(TypedDict):
    """Holds one claim of the paper, our test of it, and the exact and sampled results."""

    claim: str
    test: str
    exact: str
    sampled: str
    verdict: str


def _claim(text: str, test: str, met: object, model: str, sampled: str) -> Claim:
    verdict = "met" if met else "not met"
    return {"claim": text, "test": test, "exact": model, "sampled": sampled, "verdict": verdict}


def _range(gaps: Values, holds: NDArray[np.bool_]) -> str:
    where = ", ".join(map(str, _N[holds]))
    span = f"{100 * gaps.min():+.1f} to {100 * gaps.max():+.1f} points"
    return f"{span}; holds at " + (
        "every N" if holds.all() else f"N = {where}" if where else "no N"
    )


def claims(campaign: Campaign) -> list[Claim]:
    return [*_fidelities(campaign), *_latencies(campaign), _agreement(campaign)]


def _fidelities(campaign: Campaign) -> Iterator[Claim]:
    def gap(
        text: str,
        test: str,
        pair: str,
        holds: Callable[[Values], NDArray[np.bool_]],
        needed: slice | list[int] = slice(None),
    ) -> Claim:
        ours, theirs, *quantity = pair.split()
        a, b = (campaign.of(name, *quantity) for name in (ours, theirs))
        exact, sampled = a.exact - b.exact, a.mean - b.mean
        figures = (_range(differences, holds(differences)) for differences in (exact, sampled))
        return _claim(text, test, holds(exact)[needed].all(), *figures)

    right = [PARITIES[(int(s[0]) ^ int(s[1])) | (int(s[1]) ^ int(s[2])) << 1] for s in STATES]
    parts = [campaign.of("uncorrected", *pair) for pair in zip(right, STATES, strict=True)]
    exact, sampled = np.mean([[series.exact[0], series.mean[0]] for series in parts], axis=0)
    text = "One round of stabilizers has a joint fidelity of 0.61"
    yield _claim(text, "rounds to 0.61", round(exact, 2) == 0.61, f"{exact:.3f}", f"{sampled:.3f}")
    for name in ("d1", "d3"):
        text, test = f"REC makes {name} decay faster", "REC - uncorrected < 0 at every N"
        yield gap(text, test, f"rec uncorrected {name}", lambda d: d < 0)
    text, test = "REC partly makes up for the decay of d2", "REC - uncorrected > 0 at N = 8"
    yield gap(text, test, "rec uncorrected d2", lambda d: d > 0, [-1])
    text, test = "REC does not improve the majority", "REC - uncorrected <= 0 at every N"
    yield gap(text, test, "rec uncorrected", lambda d: d <= 0)
    text = "The decoder is ineffective for N <= 2, and opens a gap at larger N"
    test = "DEC - uncorrected <= 0 at N = 1 and 2, and > 0 at N = 8"
    yield gap(text, test, "dec uncorrected", lambda d: (d > 0) == (_N > 2), [0, 1, -1])
    yield gap("DEC beats REC", "DEC - REC > 0 at every N", "dec rec", lambda d: d > 0)
    text, test = (
        "The frame update gains 1 to 2% over active correction",
        "PFU - DEC is 1 to 2 points at every N",
    )
    yield gap(text, test, "dec-pfu dec", lambda d: (d >= 0.01) & (d <= 0.02))
    text, test = (
        "The frame update matches post-processing",
        "PFU - offline is within 1 point at every N",
    )
    yield gap(text, test, "dec-pfu dec-offline", lambda d: abs(d) <= _SMALL)
    text, test = "DEC beats free decay for every N > 1", "DEC - idle > 0 at every N > 1"
    yield gap(text, test, "dec idle", lambda d: d > 0, slice(1, None))
    yield _cnot_models(campaign)


def _cnot_models(campaign: Campaign) -> Claim:
    rack = campaign.rack
    text, test = (
        "The two CNOT error models differ little",
        "REC's majority is within 1 point at every N",
    )
    other = "flip" if rack.noise.cnot == "over-rotation" else "over-rotation"
    if any(edge.error > 0.8 for edge in rack.edges.values()):
        return _claim(text, test, False, "no over-rotation has so large an error", "not sampled")
    changed = rack.model_copy(update={"noise": rack.noise.model_copy(update={"cnot": other})})
    gaps = exact_means(Curves(changed), "rec")[:, 3] - campaign.of("rec").exact
    holds = abs(gaps) <= _SMALL
    return _claim(text, test, holds.all(), _range(gaps, holds), "not sampled")


def _latencies(campaign: Campaign) -> Iterator[Claim]:
    rec, dec, pfu = table_one(campaign)
    forwarded = campaign.results["rec", CYCLES[-1]].loop_latency_ns
    assert forwarded
    for text, ns, stated in (
        ("From assignment to pulse takes {} ns", table_s1(campaign)[-1]["ns"], 590),
        ("Forwarding a result takes {} ns", forwarded["mean"], 400),
        ("REC adds {} ns to each cycle", rec["per_cycle_ns"], 560),
        ("DEC adds {} ns to each cycle", dec["per_cycle_ns"], 0),
        ("DEC adds {} ns in all", dec["fixed_ns"], 1300),
        ("DEC with the frame update adds {} ns in all", pfu["fixed_ns"], 1180),
    ):
        test = "the timestamps give it to the nanosecond"
        yield _claim(text.format(stated), test, abs(ns - stated) < 0.5, "", f"{ns:g} ns")


def _agreement(campaign: Campaign) -> Claim:
    shots = REPETITIONS * campaign.shots
    mean, exact = np.array(
        [[series.mean, series.exact] for series in campaign.series.values()]
    ).swapaxes(0, 1)
    worst = float(
        (abs(mean - exact) / np.sqrt((abs(exact * (1 - exact)) + 1 / shots) / shots)).max()
    )
    text, test = (
        "Our own check: the sampled points follow the exact model",
        f"all within {_SIGMAS} standard errors",
    )
    return _claim(
        text,
        test,
        worst <= _SIGMAS,
        "",
        f"the furthest of {mean.size} is {worst:.1f} standard errors off",
    )
