"""Describes a job's rack as data: its instruments, and the links between them."""

from typing import Literal, NamedTuple, Self, TypeAlias

from protocol.wire.frames import ANSWER_LINK, DECODER, PROCESSOR

Role: TypeAlias = Literal["receiver", "processor", "sequencer", "decoder"]


class RackNode(NamedTuple):
    """Describes one instrument of the rack."""

    name: str
    role: Role
    purpose: str = ""  # a few words on what it is wired to, for a trace
    inputs: tuple[int, ...] = ()  # for each channel of a receiver, the processor's input


class RackLink(NamedTuple):
    """Describes a one-way link. `name` is its key under `faults.links` in the rack file."""

    name: str
    sender: str
    listener: str
    stage: str  # under which its latency is reported
    latency_ns: float = 0
    is_sata: bool = True  # whether the rack file's general faults strike it
    is_routed: bool = False  # its sender has several links, each with messages of its own

    @property
    def channel(self) -> str:
        """The sender that its frames name."""
        return self.name if self.is_routed else self.sender


class Instruments(NamedTuple):
    """Lists a rack's nodes in the order of the ring, which begins and ends at the device."""

    nodes: list[RackNode]
    links: list[RackLink]

    @classmethod
    def around_processor(
        cls, receivers: dict[str, list[int]], sequencers: dict[str, str], link_ns: float
    ) -> Self:
        """Returns a rack in which each receiver and each sequencer has a link to the processor.

        Args:
            receivers: By name, each receiver's inputs.
            sequencers: By name, each sequencer's purpose.
            link_ns: The latency of the sequencers' links.
        """
        nodes, links = list[RackNode](), list[RackLink]()
        for name, inputs in receivers.items():
            nodes.append(RackNode(name, "receiver", "receiver", tuple(inputs)))
            links.append(RackLink(name, name, PROCESSOR, "receiver_link", is_sata=False))
        nodes.append(RackNode(PROCESSOR, "processor", "processor"))
        for name, purpose in sequencers.items():
            nodes.append(RackNode(name, "sequencer", purpose))
            links.append(RackLink(name, PROCESSOR, name, "link", link_ns))
        return cls(nodes, links)

    def with_decoder(self, link_ns: float) -> "Instruments":
        """Returns the rack with a decoder, which has a link from the processor and back."""
        there = RackLink(DECODER, PROCESSOR, DECODER, "decoder_link", link_ns)
        back = RackLink(ANSWER_LINK, DECODER, PROCESSOR, "verdict_link", link_ns)
        return Instruments([*self.nodes, RackNode(DECODER, "decoder")], [*self.links, there, back])

    def with_decoder_nodes(self, count: int, link_ns: float, hop_ns: float) -> "Instruments":
        """Returns the rack with the decoder nodes of a program of tasks.

        Each has a link from the processor, one back, and one to each other node.
        """
        names = [DECODER] if count == 1 else [f"{DECODER}.{number}" for number in range(count)]
        links = [*self.links]
        for number, name in enumerate(names):
            suffix = "" if count == 1 else str(number)
            links.append(RackLink(DECODER + suffix, PROCESSOR, name, "decoder_link", link_ns))
        for number, name in enumerate(names):
            for other, listener in enumerate(names):
                if other == number:
                    back = ANSWER_LINK + ("" if count == 1 else str(number))
                    link = RackLink(back, name, PROCESSOR, "verdict_link", link_ns)
                else:
                    link = RackLink(f"hop{number}-{other}", name, listener, "hop_link", hop_ns)
                links.append(link._replace(is_routed=True))
        return Instruments([*self.nodes, *(RackNode(name, "decoder") for name in names)], links)

    @property
    def names(self) -> list[str]:
        return [node.name for node in self.nodes]

    @property
    def receivers(self) -> list[str]:
        return self._with_role("receiver")

    @property
    def sequencers(self) -> list[str]:
        return self._with_role("sequencer")

    @property
    def decoders(self) -> list[str]:
        return self._with_role("decoder")

    @property
    def answer_links(self) -> list[RackLink]:
        """The links out of the decoders."""
        return [link for link in self.links if link.sender in self.decoders]

    @property
    def link_names(self) -> list[str]:
        return [link.name for link in self.links]

    @property
    def sata_links(self) -> list[str]:
        return [link.name for link in self.links if link.is_sata]

    def _with_role(self, role: Role) -> list[str]:
        return [node.name for node in self.nodes if node.role == role]
