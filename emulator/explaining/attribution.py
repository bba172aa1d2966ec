"""Where a run's logical errors come from, estimated from a sample of its wrong shots."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from emulator.common.statistics import wilson
from emulator.common.text import counted
from emulator.explaining.explanation import Explanation, Method
from emulator.explaining.history import NOT_TRACED, Place

_METHOD = (
    "The run's first {sample} played again from the seed. In each, the true faults and the "
    "decoder's correction leave a chain that flips the observable and no detector. The shot is "
    "shared equally among the faults in that chain, and each fault counts for the place in which "
    "it struck. This attributes the errors, and does not predict how many would go with a place's "
    "noise, since a chain needs all of its faults."
)
_FURTHER = {
    Method.MATCHING: "matching, which gave the same verdict, stood in for the decoder",
    Method.FLIPS: "no correction was known, and the faults that flip the observable count",
    Method.SEEN: "no correction was known and no fault flips the observable, so all faults count",
    Method.LINKS: "a link had changed the words, and its faults count",
}


@dataclass(frozen=True)
class ErrorShare:
    """The share of a run's logical errors that is attributed to one place.

    Attributes:
        name: As in "wait 2, for L1 (lines 80 to 95)".
        kind: wait, stall, retry, task, idle, links, rounds for all else, or unknown.
        share: From 0 to 1. The shares of a list add up to 1.
        low: The lower end of its 95% Wilson interval, which takes each shot as one trial.
        high: The upper end.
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
        places: The share of each place that those shots played, in the program's order.
        kinds: The same for all places of each kind together, from the largest.
        method: How the shares were found, in plain words.
    """

    shots: list[int]
    places: list[ErrorShare]
    kinds: list[ErrorShare]
    method: str

    def to_dict(self) -> dict[str, Any]:
        """Returns it as plain data."""
        return asdict(self)


def attribute(explanations: Iterable[Explanation]) -> Attribution:
    """A shot that is not wrong again, as under a measured time, is left out."""
    shots, methods, right = list[int](), Counter[Method](), 0
    weights = defaultdict[Place, list[float]](list)
    for explanation in explanations:
        if not (chains := explanation.chains):
            right += 1
            continue
        shots.append(explanation.shot.number)
        methods.update({chain.method for chain in chains})
        for place in explanation.shot.history.places:
            weights.setdefault(place, [])
        for chain in chains:
            places = [fault.place for fault in chain.faults] or [NOT_TRACED]
            for place in places:
                weights[place].append(1 / len(chains) / len(places))

    def share(name: str, kind: str, own: list[float]) -> ErrorShare:
        fraction = math.fsum(own) / math.fsum(w for listed in weights.values() for w in listed)
        low, high = wilson(fraction * len(shots), len(shots))
        return ErrorShare(name, kind, fraction, min(low or 0, fraction), max(high or 1, fraction))

    by_kind = defaultdict[str, list[float]](list)
    for place, own in weights.items():
        by_kind[place.kind] += own
    ordered = sorted(weights, key=lambda place: place.order)
    kinds = [share(kind, kind, own) for kind, own in by_kind.items()]
    return Attribution(
        shots,
        [share(place.name, place.kind, weights[place]) for place in ordered],
        sorted(kinds, key=lambda own: -own.share),
        _method(len(shots), methods, right),
    )


def _method(shots: int, methods: Counter[Method], right: int) -> str:
    sample = f"{counted(shots + right, 'wrong shot')} {'was' if shots + right == 1 else 'were'}"
    sentences = [_METHOD.format(sample=sample) if shots + right else "The run has no wrong shot."]
    for method, text in _FURTHER.items():
        if methods[method]:
            sentences.append(f"In {counted(methods[method], 'shot')}, {text}.")
    if right:
        sentences.append(f"Left out: {counted(right, 'shot')} that came out otherwise this time.")
    return " ".join(sentences)
