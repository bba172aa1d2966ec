"""Computes the correction word that a table or a streaming filter must give."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def table_entry(settings: dict[str, Any], cycles: int, word: int) -> int | None:
    """Returns the word by rules P8 and E2, or None if no table has that many cycles."""
    for table in settings["tables"]:
        if len(table) == 4**cycles:
            return int(table[word % len(table)])
    return None


def filtered_word(stream: dict[str, Any], syndromes: Iterable[int]) -> int:
    """Returns the word that the streaming filter must give: rules P11 and E6.

    `syndromes` has two bits for each cycle since the stream's start.
    """
    weights = np.frombuffer(stream["start"], "<f8")
    steps = [np.frombuffer(raw, "<f8").reshape(len(weights), -1) for raw in stream["steps"]]
    for syndrome in syndromes:
        weights = weights @ steps[syndrome]
        weights = weights / (weights.sum() or 1)
    scores = [float(weights @ np.frombuffer(raw, "<f8")) for raw in stream["scores"]]
    least = max(scores) * (1 - 1e-9)
    return next(word for word, score in enumerate(scores) if score >= least)
