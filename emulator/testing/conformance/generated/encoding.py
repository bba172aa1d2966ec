"""Turns a script's batches into frames, choosing at random among equivalent encodings."""

import struct
from collections.abc import Iterator
from random import Random

from emulator.testing.checker.history import Frame
from emulator.testing.conformance.bench import Sent
from emulator.testing.conformance.generated.script import BatchScript, Script, Share, turns_of
from protocol.wire.clock import NEVER
from protocol.wire.frames import Body


class BatchFrames:
    """Holds the frames of one batch. With `is_scalar`, sets are booleans and times are integers."""

    def __init__(self, script: Script, batch: BatchScript, name: str, is_scalar: bool) -> None:
        self._script, self._batch, self._count = script, batch, len(batch.shots)
        self._envelope = {"v": 1, "to": name, "run": script.run}
        self._random, self._is_scalar = Random(script.style + batch.first), is_scalar

    def _varies(self, share: float = 0.25) -> bool:
        return bool(self._script.style) and self._random.random() < share

    def turns(self) -> Iterator[list[Frame]]:
        """Yields, for each turn, a frame from each source."""
        for number, (segment, live) in enumerate(turns_of(self._batch)):
            frames = []
            for index, source in enumerate(self._script.sources):
                frame = {**self._envelope, "type": "turn", "from": source}
                frame |= {"first": self._batch.first, "count": self._count, "turn": number}
                frame |= {"segment": segment, "live": self._set([*live])}
                frame |= self._contents({place: turn[index] for place, turn in live.items()})
                frames.append(dict(reversed(frame.items())) if self._varies(0.1) else frame)
            yield frames

    def finish(self, completed: list[int]) -> Frame:
        """Returns the finish frame.

        `completed` has the places of the shots that have not failed.
        """
        body = {"first": self._batch.first, "count": self._count, "live": self._set(completed)}
        return {**self._envelope, "type": "finish", "from": "device", "body": body}

    def _contents(self, shares: dict[int, Share]) -> Body:
        everyone = [shares.get(place, Share()) for place in range(self._count)]
        contents: Body = {"clock": self._times([share.clock for share in everyone])}
        optional = {
            "wake": (self._times([share.wake for share in everyone]), NEVER),
            "waiting": (self._set([p for p, share in shares.items() if share.waiting]), False),
            "parked": (self._set([p for p, share in shares.items() if share.parked]), False),
            "bursts": ([*self._bursts(shares)], []),
        }
        for key, (value, default) in optional.items():
            if value != default or self._varies():
                contents[key] = value
        return contents

    def _bursts(self, shares: dict[int, Share]) -> Iterator[Body]:
        for index in range(max(len(share.messages) for share in shares.values())):
            groups: dict[object, dict[int, Sent]] = {}
            by_value = self._varies(0.5)
            for place, share in shares.items():
                for message in share.messages[index : index + 1]:
                    key = (message.address, message.data) if by_value else None
                    groups.setdefault(key, {})[place] = message
            for group in groups.values():
                yield self._burst(group)
                if self._varies(0.03):
                    yield next(iter(group.values())).burst() | {"shots": False}

    def _burst(self, group: dict[int, Sent]) -> Body:
        raws = [struct.pack(">II", message.address, message.data) for message in group.values()]
        is_shared = len({*raws}) == 1 and not self._varies()
        return {
            "shots": self._set([*group]),
            "time": self._times([message.time for message in group.values()]),
            "origin": self._times([message.origin for message in group.values()]),
            "messages": raws[0] if is_shared else b"".join(raws),
        }

    def _set(self, places: list[int]) -> bool | bytes:
        if len(places) in (0, self._count) and (self._is_scalar or not self._varies()):
            return bool(places)
        raw = bytearray((self._count + 7) // 8)
        for place in places:
            raw[place // 8] |= 1 << (place % 8)
        return bytes(raw)

    def _times(self, values: list[int]) -> int | bytes:
        if len({*values}) == 1 and (self._is_scalar or not self._varies()):
            return values[0]
        return struct.pack(f"<{len(values)}q", *values)
