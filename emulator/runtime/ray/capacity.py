"""Works out what a rack reserves on a Ray cluster, and how many racks the cluster holds."""

from collections.abc import Collection
from typing import NamedTuple

from emulator.common.errors import InputError
from emulator.common.text import counted
from protocol.wire.frames import DEVICE

# About what the actors take before their first batch. A large batch adds half as much again.
_ACTOR_BYTES, _DEVICE_BYTES = 64 << 20, 192 << 20
# Enough to keep racks off nodes that have no CPU, and to spread them over those that have. A whole
# CPU for each actor would never start on a small machine.
_ACTOR_CPUS = 0.001


class NodeSize(NamedTuple):
    """Gives the resources that one node of a cluster declares."""

    cpus: float
    memory_bytes: float


def bundles(
    actors: list[list[str]],
    racks: int,
    spread: bool,
    nodes: list[NodeSize],
    free_cpus: float,
    decoders: Collection[str] = (),
) -> list[dict[str, float]]:
    """Returns one rack's placement group, and refuses more racks than the nodes can hold."""
    large = {DEVICE, *decoders}
    sizes = [_ACTOR_BYTES if large.isdisjoint(hosted) else _DEVICE_BYTES for hosted in actors]
    # The caller's own work may hold every CPU, and a rack must start all the same.
    takes_cpu = free_cpus >= min(_ACTOR_CPUS * len(actors) * racks, 1)
    usable = [node for node in nodes if node.cpus or not takes_cpu]
    memory = [node.memory_bytes for node in usable]
    room = [sum(max(size - _ACTOR_BYTES, 0) for size in memory)] if spread else memory
    fitting = int(sum(size // sum(sizes) for size in room))
    if racks > max(fitting, 1):
        raise InputError(
            f"--racks {racks} is more than fit: a rack reserves {sum(sizes) / 2**30:.1f} GiB, and "
            f"Ray has {sum(memory) / 2**30:.1f} GiB on {counted(len(usable), 'node')} that can "
            f"take one; use --racks {max(fitting, 1)} or fewer, or add nodes"
        )
    shrink = 1 if fitting else 8  # one rack may always try, however small the machine
    cpu = {"CPU": _ACTOR_CPUS} if takes_cpu else {}
    return [{"memory": size // shrink, **cpu} for size in sizes]
