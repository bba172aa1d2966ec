"""Emulates a module's configuration path: status, SPI chips and flash, but no firmware."""

import time
from collections.abc import Callable
from ipaddress import IPv4Address

from emulator.paper.ethernet.memory import Memory
from protocol.ethernet import Command, HostCommand, pack_words, unpack_words

_SETTINGS, _SECTOR = 0x00FF_0000, 1 << 16  # of flash; the SPI start-up list has the first sector
_REFUSED = 1
_PLL = 0x10  # the chip in an SPI entry's target, without its form; the DACs are 0 and 1
_FULL_RATE = {(_PLL, 0x191): 0x80}  # 1.2 GS/s; zeros would have the driver halve its intervals


class Board:
    """Answers the driver's requests for one module's status, SPI chips and flash."""

    def __init__(self, is_tdm: bool, address: str, complain: Callable[[str], None]) -> None:
        self._is_tdm, self._complain = is_tdm, complain
        self._started = time.monotonic_ns()
        self._chips, self._fetched = dict(_FULL_RATE), 0
        self._flash = Memory(2 * _SECTOR, b"\xff")
        ip = int(IPv4Address(address))
        self._flash.write(
            _SETTINGS, pack_words([0x4651_DB00 | ip >> 16 & 0xFF, (ip & 0xFFFF) << 16, ip, 0])
        )

    @property
    def uptime(self) -> tuple[int, int]:
        return divmod(time.monotonic_ns() - self._started, 10**9)

    def handle(self, request: HostCommand) -> bytes:
        if request.reads:
            return request.answer(self._read(request))
        if request.command == Command.SPI:
            self._run_spi(unpack_words(request.data))
            done = True
        else:
            done = request.command == Command.FLASH and self._write_flash(request)
        if not done and request.command in (Command.FLASH, Command.SDRAM):
            self._complain("refuses to change its firmware, as it has none")
        return request.acknowledge(0 if done else _REFUSED) if request.wants_ack else b""

    def _read(self, request: HostCommand) -> bytes:
        if request.command == Command.STATUS:
            version, locks = self._is_tdm << 24 | 0x0A01, [0, 0, 0b111, 0]
            head = [version, 0xBADD_A555, 0xEEEE_EEEE, 0x0DDB_A111]
            return pack_words([*head, *locks, *[0] * 6, *self.uptime])
        if request.command == Command.SPI:
            return pack_words([self._fetched << 24] * request.words)
        if request.command == Command.FLASH:
            return self._flash.read(request.address, 4 * request.words)
        return bytes(4 * request.words)

    def _run_spi(self, entries: tuple[int, ...]) -> None:
        listed = iter(entries)
        for entry in listed:
            target, value, instruction = entry >> 24, entry >> 16 & 0xFF, entry & 0xFFFF
            if target == 0xFF:
                return
            if target == 0xE0:  # the VCXO's data word follows
                next(listed, None)
            elif target & ~0x08 in (0xC0, 0xC1, 0xD0):
                chip = target & 0x11
                reads, register = (0x8000, 0x1FFF) if chip == _PLL else (0x80, 0x1F)
                place = chip, instruction & register
                if instruction & reads:
                    self._fetched = self._chips.get(place, 0)
                elif target & 0x08:
                    if place == (_PLL, 0x191) and not value & 0x80:
                        self._complain(
                            "was set to a lower sample rate, and still plays at 1.2 GS/s"
                        )
                    self._chips[place] = value

    def _write_flash(self, request: HostCommand) -> bool:
        sector, erases = request.address - request.address % _SECTOR, request.mode == 1
        if sector not in (0, _SETTINGS) or request.address + len(request.data) > sector + _SECTOR:
            return False
        if erases:
            return self._flash.write(sector, b"\xff" * _SECTOR)
        return self._flash.write(request.address, request.data)
