"""Defines the rack file's `faults` section, with which a faulty link is also loaded."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from emulator.config.checked import Chance, Delay, Finite, Index, KeyTable
from protocol.wire.clock import TICKS_PER_NS, ticks

MAX_RETRIES = 255
MESSAGE_BITS = 64
_DEFAULT_RETRIES = 8
_DEFAULT_RETRY_NS = 500  # assumed: a little more than a round trip on the paper's link
RECOVERY_KEYS = ("recovery", "retry_ns", "retries", "overhead")
Bit = Annotated[int, Field(ge=0, le=63)]


class OutageKeys(KeyTable):
    """Loses what is sent from `from_ns` up to `to_ns`, in shots `from_shot` up to `to_shot`."""

    from_ns: Delay = 0
    to_ns: Delay | None = None
    from_shot: Index = 0
    to_shot: Index | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for start, end in ((self.from_ns, self.to_ns), (self.from_shot, self.to_shot)):
            if end is not None and end <= start:
                raise ValueError(f"must end after it starts, got {start:g} to {end:g}")
        return self


class Scripted(KeyTable):
    """Hits one message, counted from 0 in each segment: in one shot and segment, or in all."""

    message: Index
    action: Literal["drop", "duplicate", "reorder", "corrupt", "delay"]
    shot: Index | None = None
    segment: Index | None = None
    bit: Bit = 0
    delay_ns: Delay = 0


class LinkFaults(KeyTable):
    """Gives the faults of one link. Each probability is per message."""

    delay_ns: Delay = 0
    jitter_ns: Delay = 0
    rate_mbps: Annotated[Finite, Field(ge=1e-6)] | None = None
    drop: Chance = 0
    duplicate: Chance = 0
    reorder: Chance = 0
    reorder_ns: Delay = 5000
    corrupt: Chance = 0
    corrupt_bits: Annotated[list[Bit], Field(min_length=1)] = Field(default=[*range(8)])
    triggers: bool = False
    outages: list[OutageKeys] = Field(default=[])
    script: list[Scripted] = Field(default=[])
    recovery: Literal["none", "detect", "retry"] | None = None
    retry_ns: Delay | None = None
    retries: Annotated[int, Field(ge=0, le=MAX_RETRIES)] | None = None
    overhead: Annotated[Finite, Field(ge=0, le=1000)] | None = None

    @property
    def is_checked(self) -> bool:
        """Whether each message has a check word and a sequence number."""
        return self.recovery in ("detect", "retry")

    @property
    def most_retries(self) -> int:
        """How often the link sends a message again before it gives up."""
        if self.recovery != "retry":
            return 0
        return _DEFAULT_RETRIES if self.retries is None else self.retries

    @property
    def retry_ticks(self) -> int:
        """How long the link waits before it sends a message again."""
        return ticks(_DEFAULT_RETRY_NS if self.retry_ns is None else self.retry_ns)

    @property
    def message_bits(self) -> float:
        """The size of one message, with any bits that check it."""
        return MESSAGE_BITS * (1 + ((self.overhead or 0) if self.is_checked else 0))

    @property
    def message_ticks(self) -> int:
        """How long the link takes to send one message."""
        if not self.rate_mbps:
            return 0
        return math.ceil(self.message_bits * 1000 * TICKS_PER_NS / self.rate_mbps)

    @property
    def is_faultless(self) -> bool:
        """Whether it has only the defaults, apart from the keys of recovery."""
        return (
            self.model_copy(update=dict.fromkeys(RECOVERY_KEYS)).model_dump()
            == LinkFaults().model_dump()
        )


class Faults(LinkFaults):
    """Defines `[faults]`, which covers all SATA links, and in `links` single ones."""

    links: dict[str, LinkFaults] = Field(default={})

    @property
    def injected(self) -> bool:
        return any(
            getattr(table, key) not in (0, None, [])
            for table in (self, *self.links.values())
            for key in LinkFaults.model_fields.keys()
            - {"reorder_ns", "corrupt_bits", "triggers", *RECOVERY_KEYS}
        )

    def scopes(self, sata_links: list[str], key: str) -> dict[str, tuple[LinkFaults, list[str]]]:
        """Returns, by dotted name, each table that may set `key` and the links that it governs."""
        overriding = {
            name: link for name, link in self.links.items() if key in link.model_fields_set
        }
        return {
            "faults": (self, [name for name in sata_links if name not in overriding]),
            **{f"faults.links.{name}": (link, [name]) for name, link in overriding.items()},
        }

    def on(self, link: str, sata: bool) -> LinkFaults:
        """Returns a link's faults.

        Its keys override the SATA links'. Recovery applies to all links.
        """
        keys = {
            key: getattr(self, key) for key in (LinkFaults.model_fields if sata else RECOVERY_KEYS)
        }
        if overrides := self.links.get(link):
            keys |= {key: getattr(overrides, key) for key in overrides.model_fields_set}
        return LinkFaults(**keys)
