"""Defines the kinds of place in which a fault can strike, with their words and colours."""

from typing import NamedTuple


class PlaceKind(NamedTuple):
    """Describes one kind of place. `key` is the name that users see in an `ErrorShare`."""

    key: str
    in_one: str
    in_all: str
    colour: str


WAIT = PlaceKind("wait", "in a wait", "in waits", "#f2c879")
STALL = PlaceKind("stall", "in a stall", "in stalls", "#cc79a7")
RETRY = PlaceKind("retry", "in a retry", "in retries", "#b5a6dc")
IDLE = PlaceKind("idle", "in an idle block", "in idle blocks", "#cfd4d9")
TASK = PlaceKind("task", "in a task", "in the tasks' other rounds", "#8ab8d6")
OTHER = PlaceKind("other", "playing", "in the rest of the program", "#8ab8d6")
BURST = PlaceKind("burst", "in a burst", "in bursts", "#d55e00")
LINKS = PlaceKind("links", "on a link", "on the links", "#777777")
UNKNOWN = PlaceKind("unknown", "", "with no known cause", "#333333")
KINDS = {kind.key: kind for kind in (WAIT, STALL, RETRY, IDLE, TASK, OTHER, BURST, LINKS, UNKNOWN)}


class Place(NamedTuple):
    """Describes a part of the program in which faults strike, such as one wait."""

    kind: PlaceKind
    name: str
    order: int = 0  # sorts the places as the program has them


IN_BURSTS = Place(BURST, "bursts of errors", 1 << 40)
ON_THE_LINKS = Place(LINKS, "the links", 1 << 41)
NO_KNOWN_CAUSE = Place(UNKNOWN, "no known cause", 1 << 42)
