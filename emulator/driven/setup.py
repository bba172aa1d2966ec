"""Reads a driven device's rack and options, and compiles circuits into its plays."""

import re
import threading

from emulator.circuit.tree import Block, Circuit, SourceFile
from emulator.common.errors import InputError, warn_caller
from emulator.common.text import printable, shortened
from emulator.config.circuit_rack import (
    LINK_NAME,
    check_links,
    is_silent,
    load_circuit_rack,
    noise_keys,
)
from emulator.config.load import RackChoice
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.driven.chip import DrivenChip
from emulator.driven.limits import ShotLimits
from emulator.driven.plays import TimedPlay, has_timed_gates, playable
from emulator.driven.readout_path import RECEIVER_NAMES, receiver_links
from emulator.driven.shots import SharedParts
from emulator.programs.circuits.cautions import about_delays

_CONTROLLERS_KEYS = ("latency.", "decoder.", "layout.")


class DeviceSetup:
    """Holds what all shots of one driven device share: its rack, its seed and its noise.

    Attributes:
        noise: The source of the gates' noise: "circuit", "rack" or "none". Unless the user has
            chosen it, it is None until the first play with gates.
    """

    def __init__(
        self, choice: RackChoice, noise: str | None, seed: int, limits: ShotLimits
    ) -> None:
        if not (noise is None or (isinstance(noise, str) and noise in ("circuit", "rack"))):
            raise InputError(f"noise must be circuit or rack, got {noise!r:.60}")
        self.rack, self._chosen, self._is_ideal = load_circuit_rack(choice), noise, choice.ideal
        self.noise = self._unless_ideal(noise) if noise else None
        self._warned = set[str]()
        self._check_rack(choice)
        links = receiver_links(self.rack, seed)
        self.parts = SharedParts(seed, links, limits, ReferenceRuns(), threading.Lock())

    def empty_chip(self) -> DrivenChip:
        return DrivenChip(self.rack, relaxes=self._chosen != "circuit")

    def warn_of(self, circuit: Circuit) -> None:
        """Warns of what a parsed text has, and a device does not act on."""
        for text in about_delays(circuit):
            self._warn(f"{circuit.name} {text}")
        if circuit.other_tags:
            tags = shortened([f"[{printable(tag, 40)}]" for tag in circuit.other_tags])
            self._warn(f"{circuit.name} has tags that a device ignores: {tags}")

    def compile(self, file: SourceFile, block: Block) -> TimedPlay:
        """Compiles a block with the noise that the user chose, or else that which it implies."""
        circuit = playable(file, block, self.rack)
        noise = self._unless_ideal(self._chosen or ("circuit" if circuit.has_noise else "rack"))
        play = TimedPlay(circuit, self.rack, noise)
        is_racks_noise_unused = noise != "rack" and has_timed_gates(circuit.statements)
        if is_racks_noise_unused and (keys := noise_keys(self.rack, with_lifetimes=False)):
            self._warn(
                f"the rack has {shortened(keys)}, with no effect on {file.name}, which gets only "
                'the noise that is written in it; give noise="rack" or --noise rack to use them'
            )
        return play

    def check_noise(self, play: TimedPlay, name: str) -> None:
        """Refuses a play whose gates would get their noise from another source than earlier ones.

        Otherwise one channel would silently make a play's gates perfect, beside noisy ones.
        """
        if play.noise is None or self.noise in (None, play.noise):
            return
        if play.noise == "rack":
            conflict = "has no noise channel, and the gates before it had"
        else:
            conflict = "has noise channels, and the gates before it had the rack's noise"
        raise InputError(
            f'{name} {conflict}; give noise="circuit" or --noise circuit for only the written '
            'channels, or "rack" to drop them. To add an error to the rack\'s noise, play its '
            "channel alone"
        )

    def adopt_noise(self, play: TimedPlay) -> None:
        """Lets the first play with gates decide the source of the noise."""
        self.noise = self.noise or play.noise

    def _unless_ideal(self, noise: str) -> str:
        is_removed = self._is_ideal and (noise == "circuit" or is_silent(self.rack))
        return "none" if is_removed else noise

    def _check_rack(self, choice: RackChoice) -> None:
        rack = self.rack
        named = (name for name in rack.faults.links if re.fullmatch(LINK_NAME, name))
        absent = [name for name in named if name not in RECEIVER_NAMES]
        check_links(rack, [*RECEIVER_NAMES, *absent])
        for text in rack.warnings or ():
            self._warn(f"the rack {text}")
        if absent:
            keys = shortened([f"faults.links.{name}" for name in absent])
            self._warn(
                f"the rack has {keys}, with no effect, as a device has only its receivers' links"
            )
        for key in choice.settings:
            if key.startswith(_CONTROLLERS_KEYS) and key != "latency.receiver_ns":
                self._warn(
                    f"{key} has no effect on a device, as your controller takes that part's place"
                )

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warn_caller(text)
