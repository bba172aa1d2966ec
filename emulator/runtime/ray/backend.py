"""Runs each ring as a placement group of Ray actors, and watches their health."""

import contextlib
import re
import time
from dataclasses import dataclass, field
from typing import Any, NoReturn

from emulator.common.errors import RunError
from emulator.runtime.backend import LostError
from emulator.runtime.nodes.plans import BatchCounter
from emulator.runtime.ray.capacity import NodeSize, bundles
from emulator.runtime.ray.embedded import (
    FAIR_PRIORITY,
    is_own_ray,
    logged_errors,
    ray_ends_with_next_user,
    use_ray,
)
from emulator.runtime.ray.parcel import Parcel
from protocol.wire.frames import DEVICE

_PING_S = 0.5
_START_S = 120  # for an actor's first answer; the device's may include compiling its kernel
_START_S_PER_RACK = 15
_OPTIONS: dict[str, Any] = {
    "num_cpus": 0,
    "concurrency_groups": {"host": 2},
    "enable_task_events": False,
    "memory": 1 << 20,  # ties it to its bundle, which reserves the rest
}


@dataclass
class _ActorHealth:
    """Tracks whether one actor still answers."""

    handle: Any
    deadline: float  # for the answer to `ping`
    ping: Any = None
    has_started: bool = False
    activity: tuple[bool, int] = (True, 0)


@dataclass
class _ActorRing:
    """Holds the actors of one ring, and their placement group."""

    group: Any
    members: dict[str, _ActorHealth] = field(default_factory=dict)
    take: Any = None
    active_at: float = 0
    lane: int = 0  # of the host's last frame, so that batches take a node's copies in turn


def _cause(error: Exception) -> str:
    """Returns the innermost error, which ends Ray's message, without its colour codes."""
    lines = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip().splitlines()
    raised = getattr(error, "actor_init_failed", False)
    return lines[-1].strip() if raised else " ".join(lines[-2:])[:600]


class RayBackend:
    """Runs the nodes of each ring on Ray actors. An actor goes by the name of its first node."""

    depth = 3

    def __init__(self, address: str | None, rings: int, spread: bool) -> None:
        self.rings, self._spread, self._on_cluster = rings, spread, address is not None
        self._session = contextlib.ExitStack()
        self._session.enter_context(use_ray(address))
        self._actors: dict[str, list[str]] = {}  # the nodes of each
        self._rings: list[_ActorRing] = []
        self._pinged = 0.0

    def start(self, actors: list[list[str]], decoders: list[str], silence_s: float) -> int:
        from ray.util import placement_group

        self._silence_s = silence_s
        before, self._actors = self._actors, {}
        for hosted in actors:
            name = f"the second {hosted[0]}" if hosted[0] in self._actors else hosted[0]
            self._actors[name] = hosted
        if [*before] != [*self._actors] or len(self._rings) < self.rings:
            self._dismiss()
            reserved = self._bundles(actors, decoders)
            for ring in range(self.rings):
                strategy = "SPREAD" if self._spread else "STRICT_PACK"
                self._rings.append(_ActorRing(placement_group(reserved, strategy)))
                self.replace(ring, [hosted[0] for hosted in actors])
        elif before != self._actors:
            # A wider circuit only needs more sequencers and receivers, and no new process.
            for actor_ring in self._rings:
                self._connect(actor_ring)
        for running in self._rings:
            running.active_at = time.monotonic()
        return sum(map(len, actors))

    def _hosting(self, nodes: list[str]) -> list[str]:
        """Returns the actors that host any of these nodes."""
        return [name for name, hosted in self._actors.items() if not {*hosted}.isdisjoint(nodes)]

    def _bundles(self, actors: list[list[str]], decoders: list[str]) -> list[dict[str, float]]:
        import ray

        declared = (node["Resources"] for node in ray.nodes() if node["Alive"])  # type: ignore[no-untyped-call]
        nodes = [
            NodeSize(resources.get("CPU", 0), resources.get("memory", 0)) for resources in declared
        ]
        # On one node there is nothing to choose.
        free_cpus = ray.available_resources().get("CPU", 0) if len(nodes) > 1 else 0
        return bundles(actors, self.rings, self._spread, nodes, free_cpus, decoders)

    def replace(self, ring: int, names: list[str]) -> None:
        import ray
        from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

        from emulator.runtime.ray.actor import Actor

        actor_ring = self._rings[ring]
        options = dict(_OPTIONS)
        if not is_own_ray():  # ours has the setting, and a runtime environment slows the start
            options["runtime_env"] = {"env_vars": FAIR_PRIORITY}
        kind = ray.remote(**options)(Actor)
        replaced = self._hosting(names)
        for name in replaced:
            if name in actor_ring.members:
                ray.kill(actor_ring.members[name].handle)
            place = PlacementGroupSchedulingStrategy(actor_ring.group, [*self._actors].index(name))
            handle = kind.options(scheduling_strategy=place).remote(self._actors[name])
            deadline = time.monotonic() + _START_S + _START_S_PER_RACK * self.rings
            actor_ring.members[name] = _ActorHealth(handle, deadline, handle.ping.remote())
        self._connect(actor_ring)
        if DEVICE in replaced:
            actor_ring.take = actor_ring.members[DEVICE].handle.take.remote()
        actor_ring.active_at = time.monotonic()

    def _connect(self, ring: _ActorRing) -> None:
        handles = [(self._actors[name], member.handle) for name, member in ring.members.items()]
        for hosted, handle in handles:
            handle.connect.remote(hosted, handles)

    def count_with(self, ring: int, counter: BatchCounter | None) -> None:
        self._rings[ring].members[DEVICE].handle.count_with.remote(counter)

    def decode_with(self, ring: int, name: str, decoder: object) -> None:
        for actor in self._hosting([name]):
            self._rings[ring].members[actor].handle.decode_with.remote(name, Parcel.of(decoder))

    def send(self, ring: int, name: str, raw: bytes) -> None:
        from emulator.runtime.ray.actor import call_arguments

        actor_ring = self._rings[ring]
        actor_ring.lane += 1
        for actor in self._hosting([name]):
            actor_ring.members[actor].handle.deliver.remote(
                *call_arguments(actor_ring.lane, [([name], raw)])
            )
        actor_ring.active_at = time.monotonic()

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
        except ray.exceptions.RayError as error:
            self._check_start(index, DEVICE, error)
            self._examine(index, False)
            raise LostError(index, self._actors[DEVICE], "died", _cause(error)) from None
        ring.take = ring.members[DEVICE].handle.take.remote()
        return [(index, raw) for raw in frames]

    def _examine(self, index: int, working: bool) -> None:
        import ray

        ring, now = self._rings[index], time.monotonic()
        pings = [member.ping for member in ring.members.values()]
        answered = set(ray.wait(pings, num_returns=len(pings), timeout=0)[0])
        dead, frozen, detail = [], [], ""
        for name, member in ring.members.items():
            if member.ping not in answered:
                ring.active_at = now
                if not member.has_started:
                    self._check_waiting(index, name, overdue=now > member.deadline)
                if now > member.deadline:
                    frozen.append(name)
                continue
            try:
                activity = ray.get(member.ping)
            except ray.exceptions.RayError as error:
                self._check_start(index, name, error)
                dead.append(name)
                detail = _cause(error)
                continue
            member.has_started = True
            if activity[0] or activity != member.activity:
                ring.active_at = now
            member.activity, member.ping = activity, member.handle.ping.remote()
            member.deadline = now + self._silence_s
        if dead or frozen:
            lost = [node for name in dead + frozen for node in self._actors[name]]
            reason = "died" if dead else "stopped answering"
            raise LostError(index, [*dict.fromkeys(lost)], reason, detail)
        if working and now - ring.active_at > self._silence_s:
            raise LostError(index, [], "went idle with a batch unfinished")

    def _check_start(self, index: int, name: str, error: Exception) -> None:
        """Fails the run if an actor failed as it started, since it would fail again.

        On a cluster, its node may merely have been lost.
        """
        raised = getattr(error, "actor_init_failed", False)
        if not self._rings[index].members[name].has_started and (raised or not self._on_cluster):
            self._fail_start(index, name, _cause(error) + ("" if raised else logged_errors()))

    def _check_waiting(self, index: int, name: str, overdue: bool) -> None:
        from ray.util import placement_group_table

        if "Traceback" in (logged := logged_errors(name_pattern="raylet.err")):
            self._fail_start(index, name, "Ray's worker process failed." + logged)
        if overdue:
            placed = placement_group_table(self._rings[index].group)["state"] == "CREATED"
            no_room = "the cluster has no room for its rack now; free some memory, or lower --racks"
            self._fail_start(
                index, name, "it never answered." + logged_errors() if placed else no_room
            )

    def _fail_start(self, index: int, name: str, cause: str) -> NoReturn:
        self._dismiss()
        raise RunError(f"{name} of rack {index} could not start: {cause}")

    def crash(self, ring: int, name: str, how: str) -> None:
        import ray

        member = self._rings[ring].members[self._hosting([name])[0]]
        ray.wait([member.handle.crash.remote(how)], timeout=1)

    def close(self) -> None:
        with self._session:
            # A signal to the whole process group ends Ray too, and calls to it would then hang.
            if not ray_ends_with_next_user():
                self._dismiss()

    def _dismiss(self) -> None:
        import ray
        from ray.util import remove_placement_group

        while self._rings and ray.is_initialized():
            ring = self._rings.pop()
            for member in ring.members.values():
                ray.kill(member.handle)
            remove_placement_group(ring.group)
