"""Parses where a peer is, and finds the token that it wants."""

import ipaddress
import os
from typing import NamedTuple

from msgspec import Struct

from emulator.common.arguments import check_path
from emulator.common.documents import read_text
from emulator.common.errors import InputError
from emulator.common.files import PathLike

TOKEN_VARIABLE = "QECLOOP_TOKEN"
_BAUD = 115_200


class Address(NamedTuple):
    """Holds a host and port, or a serial device and its baud rate."""

    place: str
    number: int
    serial: bool = False

    def __str__(self) -> str:
        if self.serial:
            return f"serial:{self.place}"
        return (
            f"[{self.place}]:{self.number}" if ":" in self.place else f"{self.place}:{self.number}"
        )

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.place).is_loopback
        except ValueError:
            return self.place == "localhost"


def parse_address(text: str, option: str) -> Address:
    if text.startswith(("serial:", "/dev/")):
        device, _, baud = text.removeprefix("serial:").partition("@")
        if device and (not baud or (baud.isdecimal() and 0 < int(baud) < 1 << 31)):
            return Address(device, int(baud or _BAUD), True)
    else:
        host, _, port = text.rpartition(":")
        if port.isdecimal() and int(port) < 65536 and "/" not in host:
            return Address(host.strip("[]") or "127.0.0.1", int(port))
    raise InputError(
        f"{option} must be HOST:PORT or serial:DEVICE[@BAUD], as in 127.0.0.1:7000, got {text!r}"
    )


def read_token(path: PathLike | None = None) -> str:
    check_path(path, "token_file")
    token = (os.environ.get(TOKEN_VARIABLE, "") if path is None else read_text(path)).strip()
    if (path is not None and not token) or len(token) > 256 or not token.isprintable():
        source = path or TOKEN_VARIABLE
        raise InputError(f"{source} must hold the token: one line of 1 to 256 characters")
    return token


class PeerPlan(Struct, kw_only=True):
    """Says how to reach someone else's component, and what the run needs of it."""

    address: Address
    token: str
    seconds: float  # that it has for each answer
    wall_clock: float | None  # its response time, times this, is its latency
    needs: list[str]  # the keys of its hello that must be true


class Ready(Struct, kw_only=True):
    """Holds a node's answer to its plan. A limit of 0 means that there is none."""

    pid: int = 0
    max_batch: int = 0
    max_open: int = 0
    own_decoder: bool = False  # an outside processor or engine ignores our tables
