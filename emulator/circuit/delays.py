"""`I[delay=200ns] 0`: an identity that lasts for a stated time, in which its qubits decay."""

import re

MAX_DELAY_NS = 10**7
_DELAY = re.compile(r"\s*(\d{1,9}(?:\.\d{0,20})?)\s*(ns|us|ms)\s*", re.ASCII)
_NS_PER_UNIT = {"ns": 1, "us": 10**3, "ms": 10**6}


def read_delay(text: str) -> float | None:
    """Returns the nanoseconds that a tag's value stands for, or None if it is no valid delay."""
    found = _DELAY.fullmatch(text)
    ns = float(found[1]) * _NS_PER_UNIT[found[2]] if found else 0
    return ns if 0 < ns <= MAX_DELAY_NS else None
