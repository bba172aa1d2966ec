"""Defines the bare link from a controller to a served device: docs/reference/driven.md."""

from enum import IntEnum

# From the controller, beside SHOT. Each one's reply ends with a message to the same address.
PLAY_AT = 0xC100_0000  # + b: play block b at that time
PLAY_WHEN_FREE = 0xC200_0000  # + b: play it at that time, or as soon after as its qubits are free

# From the device, beside RESULTS.
ARRIVED = 0xC300_0000  # + w: when word w of the results reached the controller
REFUSED = 0xCE00_0000  # + the rule that a message has broken, in place of its reply

LAST_NS = 0xFFFF_FFFF
MOST_WORDS = 1 << 16  # of results, from one block, and from all the plays of one datagram


class ControllerRule(IntEnum):
    """Lists the rules that a controller can break. Rule Kn has the number n."""

    WHOLE_MESSAGES = 1
    KNOWN_ADDRESS = 2
    SHOT_FIRST = 3
    KNOWN_BLOCK = 4
    FREE_QUBITS = 5
    SHOT_LENGTH = 6
    AMPLITUDES = 7
