"""Batches and turns, for the three roles in the ring: rules M and T."""

import struct
from typing import Any

from bits import BitProcessor
from sequencer import Sequencer
from wide import WideReceiver

MAX_OPEN, NEVER = 3, 1 << 50
SHOTS = {"processor": BitProcessor, "sequencer": Sequencer, "receiver": WideReceiver}


def places(shots: bool | bytes, count: int) -> list[int]:
    if isinstance(shots, bool):
        return list(range(count * shots))
    return [place for place in range(count) if shots[place // 8] >> place % 8 & 1]


def as_set(chosen: set[int], count: int) -> bytes:
    return sum(1 << place for place in chosen).to_bytes((count + 7) // 8, "little")


def times(value: int | bytes, count: int) -> list[int]:
    return [value] * count if isinstance(value, int) else list(struct.unpack(f"<{count}q", value))


def messages(turn: dict[str, Any]) -> list[list[tuple[int, int, int, int]]]:
    """For each shot: time, address, data and origin."""
    found: list[list[tuple[int, int, int, int]]] = [[] for _ in range(turn["count"])]
    for burst in turn.get("bursts", []):
        chosen, pairs = places(burst["shots"], turn["count"]), burst["messages"]
        if len(pairs) == 8:
            pairs *= len(chosen)
        stamps = times(burst["time"], len(chosen)), times(burst["origin"], len(chosen))
        rows = zip(chosen, struct.iter_unpack(">II", pairs), *stamps, strict=True)
        for place, (address, data), time, origin in rows:
            assert time >= 0
            found[place].append((time, address, data, origin))
    return found


class Ring:
    """One load of a receiver, the processor or a sequencer."""

    def __init__(self, role: str, settings: dict[str, Any]) -> None:
        self.kind = SHOTS[role]
        self.settings = self.kind.check(settings)
        self.batches: dict[int, list[Any]] = {}
        self.turns: list[tuple[dict[str, Any], list[Any]]] = []

    def answer(self, frame: dict[str, Any]) -> dict[str, Any] | None:
        if frame["type"] == "finish":
            return {"type": "report", "body": self.report(frame["body"]["first"])}
        assert frame["count"] > 0
        self.turns.append((frame, messages(frame)))
        if len(self.turns) < len(self.settings.get("sources", "1")):
            return None
        turns, heard = zip(*self.turns, strict=True)
        self.turns = []
        return self.step(turns, heard)

    def step(self, turns: Any, heard: Any) -> dict[str, Any]:
        answer = {
            key: turns[0][key] for key in ("type", "first", "count", "turn", "segment", "live")
        }
        first, count = answer["first"], answer["count"]
        if first not in self.batches:
            self.batches[first] = [self.kind(self.settings) for _ in range(count)]
        clock, wake = (
            [min(row) for row in zip(*(times(t.get(key, NEVER), count) for t in turns))]  # noqa: B905
            for key in ("clock", "wake")
        )
        waiting, parked = (
            {place for turn in turns for place in places(turn.get(key, False), count)}
            for key in ("waiting", "parked")
        )
        answer |= {"bursts": [], "trains": [], "shapes": []}
        for place in places(answer["live"], count):
            shot = self.batches[first][place]
            shot.step(answer["segment"], [each[place] for each in heard], clock[place])
            self.write_out(shot, as_set({place}, count), answer)
            clock[place] = shot.promise(clock[place])
            wake[place] = min(wake[place], shot.wake)
            if shot.stall:
                waiting.add(place)
            if shot.parked:
                parked.add(place)
        answer["clock"], answer["wake"] = (struct.pack(f"<{count}q", *x) for x in (clock, wake))
        return answer | {"waiting": as_set(waiting, count), "parked": as_set(parked, count)}

    def write_out(self, shot: Any, alone: bytes, answer: dict[str, Any]) -> None:
        for time, address, data, origin in shot.sent:
            raw = struct.pack(">II", address, data)
            answer["bursts"].append(
                {"shots": alone, "time": time, "origin": origin, "messages": raw}
            )
        pulses = []
        for time, shape, *rest in shot.pulses:
            pulses.append([time, len(answer["shapes"]), *rest])
            answer["shapes"].append(shape)
        answer["trains"].append(
            {"shots": alone, "time": 0, "pulses": pulses, "markers": shot.markers}
        )

    def report(self, first: int) -> dict[str, Any]:
        shots = self.batches.pop(first)
        stalls = [
            {
                "shots": as_set({place}, len(shots)),
                "segment": shot.segment,
                "reason": "",
                **shot.stall,
            }
            for place, shot in enumerate(shots)
            if shot.stall
        ]
        discarded = {n for n, shot in enumerate(shots) if getattr(shot, "is_discarded", False)}
        return {"first": first, "stalls": stalls, "discarded": as_set(discarded, len(shots))}
