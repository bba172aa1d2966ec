"""Reads a driven device's rack and options, and compiles circuits into its plays."""

import warnings
from collections.abc import Iterable

from emulator.circuit.tree import Block, Circuit, SourceFile
from emulator.common.errors import InputError, InputWarning
from emulator.common.text import printable, shortened
from emulator.config.circuit_rack import is_silent, load_circuit_rack, noise_keys
from emulator.config.load import RackChoice
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.driven.chip import DrivenChip
from emulator.driven.plays import TimedPlay
from emulator.driven.readout_path import idle_links, receiver_links
from emulator.driven.shots import SharedParts, ShotLimits
from emulator.programs.circuits.cautions import about_delays

_CONTROLLERS_KEYS = ("latency.", "decoder.", "layout.")


class DeviceSetup:
    """`noise` is "circuit", "rack", or None to choose by whether a circuit has any of its own."""

    def __init__(
        self, choice: RackChoice, noise: str | None, seed: int, limits: ShotLimits
    ) -> None:
        if not (noise is None or (isinstance(noise, str) and noise in ("circuit", "rack"))):
            raise InputError(f"noise must be circuit or rack, got {noise!r:.60}")
        self.rack, self._noise, self._is_ideal = load_circuit_rack(choice), noise, choice.ideal
        self.parts = SharedParts(seed, receiver_links(self.rack, seed), ReferenceRuns(), limits)
        self._warned = set[str]()
        self._warn(f"the rack {text}" for text in self.rack.warnings or ())
        self._warn(f"the rack {text}" for text in idle_links(self.rack))
        self._warn(
            f"{key} has no effect on a device, as your controller takes that part's place"
            for key in choice.settings
            if key.startswith(_CONTROLLERS_KEYS) and key != "latency.receiver_ns"
        )

    def empty_chip(self) -> DrivenChip:
        return DrivenChip(self.rack, relaxes=self._noise != "circuit")

    def plays(self, file: SourceFile, circuit: Circuit, blocks: Iterable[Block]) -> list[TimedPlay]:
        """Compiles some blocks of a circuit. All get the kind of noise that the circuit gets."""
        noise = self._noise or ("circuit" if circuit.has_noise else "rack")
        if self._is_ideal and (noise == "circuit" or is_silent(self.rack)):
            noise = "none"
        plays = [TimedPlay(file, block, self.rack, noise) for block in blocks]
        texts = [f"{file.name} {text}" for text in about_delays(circuit)]
        if circuit.other_tags:
            tags = shortened([f"[{printable(tag, 40)}]" for tag in circuit.other_tags])
            texts.append(f"{file.name} has tags that a device ignores: {tags}")
        is_timed = any(play.ticks for play in plays)
        if noise != "rack" and is_timed and (keys := noise_keys(self.rack, with_lifetimes=False)):
            texts.append(
                f"the rack has {shortened(keys)}, with no effect on {file.name}, which gets only "
                "its own noise; choose the noise rack to use it"
            )
        self._warn(texts)
        return plays

    def _warn(self, texts: Iterable[str]) -> None:
        for text in texts:
            if text not in self._warned:
                self._warned.add(text)
                warnings.warn(text, InputWarning, stacklevel=2)
