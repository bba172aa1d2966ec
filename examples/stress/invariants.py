"""Each check_* function gets every scenario's history, and fails by raising or returning False."""

from typing import Any

CORRECTION = 11  # the RAM address to which dec broadcasts its decoder's word


def check_corrections_fit_three_qubits(history: Any) -> None:
    for message in history.sent("TDM"):
        assert message.address != CORRECTION or message.data < 8, message
