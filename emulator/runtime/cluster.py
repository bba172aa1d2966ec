"""The Ray backend: a placement group of actors for each ring, and a watch on their health."""

import contextlib
import time
from dataclasses import dataclass, field
from typing import Any

from emulator.runtime.backend import LostError
from emulator.runtime.embedded import use_ray
from protocol.frames import DEVICE

_PING_S = 0.5
_START_S = 120  # for an actor's first answer; the device's may include compiling its kernel
# Actors reserve no CPU, or thirteen would never start on a small machine.
_BUNDLE = {"memory": 16 << 20}
_OPTIONS: dict[str, Any] = {
    "num_cpus": 0,
    "concurrency_groups": {"host": 2},
    "enable_task_events": False,
    **_BUNDLE,
}


@dataclass
class _Member:
    handle: Any
    deadline: float  # for the answer to `ping`
    ping: Any = None
    activity: tuple[bool, int] = (True, 0)


@dataclass
class _Ring:
    group: Any
    members: dict[str, _Member] = field(default_factory=dict)
    take: Any = None
    active_at: float = 0


class RayBackend:
    depth = 3

    def __init__(self, address: str | None, rings: int, spread: bool) -> None:
        self.rings, self._spread = rings, spread
        self._session = contextlib.ExitStack()
        self._session.enter_context(use_ray(address))
        self._names: list[str] = []
        self._rings: list[_Ring] = []
        self._pinged = 0.0

    def start(self, names: list[str], silence_s: float) -> None:
        from ray.util import placement_group

        self._silence_s = silence_s
        if names != self._names or len(self._rings) < self.rings:
            self._dismiss()
            self._names = names
            for ring in range(self.rings):
                strategy = "SPREAD" if self._spread else "STRICT_PACK"
                self._rings.append(_Ring(placement_group([dict(_BUNDLE)] * len(names), strategy)))
                self.replace(ring, names)
        for each in self._rings:
            each.active_at = time.monotonic()

    def replace(self, ring: int, names: list[str]) -> None:
        import ray
        from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

        from emulator.runtime.actor import Actor

        own = self._rings[ring]
        kind = ray.remote(**_OPTIONS)(Actor)
        for name in names:
            if name in own.members:
                ray.kill(own.members[name].handle)
            place = PlacementGroupSchedulingStrategy(own.group, self._names.index(name))
            handle = kind.options(scheduling_strategy=place).remote(name)
            deadline = time.monotonic() + _START_S * self.rings
            own.members[name] = _Member(handle, deadline, handle.ping.remote())
        peers = {name: member.handle for name, member in own.members.items()}
        for handle in peers.values():
            handle.connect.remote(peers)
        if DEVICE in names:
            own.take = peers[DEVICE].take.remote()
        own.active_at = time.monotonic()

    def send(self, ring: int, name: str, raw: bytes) -> None:
        own = self._rings[ring]
        own.members[name].handle.deliver.remote(raw)
        own.active_at = time.monotonic()

    def receive(self, working: list[bool]) -> list[tuple[int, bytes]]:
        import ray

        if time.monotonic() - self._pinged > _PING_S:
            for index in range(self.rings):
                self._examine(index, working[index])
            self._pinged = time.monotonic()
        takes = [ring.take for ring in self._rings]
        ready, _ = ray.wait(takes, timeout=0.1)
        if not ready:
            return []
        index = takes.index(ready[0])
        ring = self._rings[index]
        try:
            frames = ray.get(ring.take)
        except ray.exceptions.RayError:
            self._examine(index, False)
            raise LostError(index, [DEVICE], "died") from None
        ring.take = ring.members[DEVICE].handle.take.remote()
        return [(index, raw) for raw in frames]

    def _examine(self, index: int, working: bool) -> None:
        import ray

        ring, now = self._rings[index], time.monotonic()
        pings = [member.ping for member in ring.members.values()]
        answered = set(ray.wait(pings, num_returns=len(pings), timeout=0)[0])
        dead, frozen = [], []
        for name, member in ring.members.items():
            if member.ping not in answered:
                ring.active_at = now
                frozen += [name] * (now > member.deadline)
                continue
            try:
                activity = ray.get(member.ping)
            except ray.exceptions.RayError:
                dead.append(name)
                continue
            if activity[0] or activity != member.activity:
                ring.active_at = now
            member.activity, member.ping = activity, member.handle.ping.remote()
            member.deadline = now + self._silence_s
        if dead or frozen:
            raise LostError(index, dead + frozen, "died" if dead else "stopped answering")
        if working and now - ring.active_at > self._silence_s:
            raise LostError(index, [], "went idle with a batch unfinished")

    def crash(self, ring: int, name: str, how: str) -> None:
        import ray

        ray.wait([self._rings[ring].members[name].handle.crash.remote(how)], timeout=1)

    def close(self) -> None:
        with self._session:
            self._dismiss()

    def _dismiss(self) -> None:
        import ray
        from ray.util import remove_placement_group

        while self._rings and ray.is_initialized():
            ring = self._rings.pop()
            for member in ring.members.values():
                ray.kill(member.handle)
            remove_placement_group(ring.group)
