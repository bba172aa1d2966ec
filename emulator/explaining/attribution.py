"""Estimates where a run's logical errors come from, by a sample of its wrong shots."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from emulator.common.statistics import wilson
from emulator.common.text import counted
from emulator.explaining.causes import Method
from emulator.explaining.explanation import Explanation
from emulator.explaining.place_kinds import IN_BURSTS, NO_KNOWN_CAUSE, Place, PlaceKind

_SHARING = (
    "A shot's error is split equally among its blamed faults, and each fault counts for the place "
    "in which it struck. A share does not predict how many errors would disappear without that "
    "place's noise, since a chain needs all of its faults."
)


@dataclass(frozen=True)
class ErrorShare:
    """The fraction of a run's logical errors that is attributed to one place.

    Attributes:
        name: As in "wait 2, for L1 (lines 80 to 95)".
        kind: wait, stall, retry, idle, task, other, burst, links or unknown.
        share: From 0 to 1. The shares of a list add up to 1.
        low: The lower end of its 95% Wilson interval, which takes each shot as one trial.
        high: The upper end.

    ```py
    circuit = qecloop.generate("memory", error=0.02)
    result = qecloop.Rack(backend="local").circuit(circuit, shots=100, seed=1)
    largest = result.attribution(3).kinds[0]
    assert largest.share == 1 and largest.kind == "other"  # a memory has no wait
    ```
    """

    name: str
    kind: str
    share: float
    low: float
    high: float


@dataclass(frozen=True)
class Attribution:
    """What `CircuitResult.attribution` gives back.

    Attributes:
        shots: The numbers of the wrong shots that it rests on.
        places: The fraction of errors in each place that was played, in the program's order.
        kinds: The same for all places of each kind together, from the largest.
        method: How the shares were found, in plain words.

    ```py
    circuit = qecloop.generate("feed-forward", steps=1, error=0.01)
    result = qecloop.Rack(backend="local").circuit(circuit, shots=100, seed=1)
    assert len(result.attribution(3).shots) == 3
    ```
    """

    shots: list[int]
    places: list[ErrorShare]
    kinds: list[ErrorShare]
    method: str

    def to_dict(self) -> dict[str, Any]:
        """Returns it as plain data."""
        return asdict(self)


def attribute(explanations: Iterable[Explanation]) -> Attribution:
    """Leaves out a shot that is not wrong when played again, as may happen with measured times."""
    shots, methods, left_out = list[int](), Counter[Method](), 0
    weights = defaultdict[Place, list[float]](list)
    for explanation in explanations:
        if not (causes := explanation.causes):
            left_out += 1
            continue
        shots.append(explanation.shot.number)
        methods[next(iter(causes)).method] += 1
        for place in explanation.shot.history.places:
            weights.setdefault(place, [])
        for cause in causes:
            places = [IN_BURSTS if fault.is_from_burst else fault.place for fault in cause.faults]
            for place in places or [NO_KNOWN_CAUSE]:
                weights[place].append(1 / len(causes) / max(len(places), 1))
    total = math.fsum(weight for listed in weights.values() for weight in listed)

    def share(name: str, kind: PlaceKind, listed: list[float]) -> ErrorShare:
        fraction = math.fsum(listed) / total
        low, high = wilson(fraction * len(shots), len(shots))
        low, high = min(low or 0, fraction), max(high or 1, fraction)
        return ErrorShare(name, kind.key, fraction, low, high)

    by_kind = defaultdict[PlaceKind, list[float]](list)
    for place, listed in weights.items():
        by_kind[place.kind] += listed
    ordered = sorted(weights, key=lambda place: place.order)
    kinds = [share(kind.key, kind, listed) for kind, listed in by_kind.items()]
    return Attribution(
        shots,
        [share(place.name, place.kind, weights[place]) for place in ordered],
        sorted(kinds, key=lambda kind: -kind.share),
        _method(methods, left_out),
    )


def _method(methods: Counter[Method], left_out: int) -> str:
    """Describes the method. `methods` counts each shot once, by its first wrong verdict."""
    if not (played := methods.total() + left_out):
        return "The run has no wrong shot."
    sample = "wrong shot was" if played == 1 else f"{played:,} wrong shots were"
    sentences = [f"The run's first {sample} played again from the seed."]
    for method in filter(methods.get, Method):
        shots = counted(methods[method], "shot")
        sentences.append(f"In {shots}, the blame goes to {method.value}.")
    if left_out:
        sentences.append(f"Left out: {counted(left_out, 'shot')} that came out right this time.")
    return " ".join([*sentences, _SHARING])
