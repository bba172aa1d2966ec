"""Names the addresses of messages, for the people who read a trace."""

from emulator.instruments.tasks import messages
from protocol.wire.message import (
    EVENTS,
    INDEX,
    INPUT,
    REQUEST,
    RESULTS,
    ROUND,
    SECTION,
    TRIGGER,
    VERDICT,
    kind_of,
)


def name_of(address: int) -> str:
    index, kind = address & INDEX, kind_of(address)
    names = {
        INPUT: "input word",
        TRIGGER: "trigger",
        RESULTS: f"results {index}",
        EVENTS: f"events {index}",
        ROUND: "end of round",
        REQUEST: "request or answer",
        VERDICT: f"verdict {index}",
        SECTION: f"section {index}",
        **{kind: f"{name} {index}" for kind, name in messages.NAMES.items()},
    }
    return names.get(kind, f"RAM {address}")
