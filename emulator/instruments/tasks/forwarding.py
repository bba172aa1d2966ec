"""Sends a node's slices and boundaries on to other nodes, as the processor has ordered."""

from collections.abc import Iterator

from emulator.decoding.tasks.plan import TaskPlan
from emulator.instruments.settings import NodeSettings
from emulator.instruments.tasks.messages import BOUNDARY
from emulator.instruments.tasks.node_inputs import Forwarding, HeldWords, NodeInputs
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later
from protocol.batches.shots import Shots, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst
from protocol.wire.message import EVENTS, ROUND, SECTION, words_for


def forwarded(
    inputs: NodeInputs, settings: NodeSettings, batch: Batch
) -> Iterator[tuple[int, Burst]]:
    """Yields each message that can leave, with its node. Other orders stay in `inputs`."""
    orders, inputs.forwardings = sorted(inputs.forwardings, key=lambda order: order[:3]), []
    for order in orders:
        if order.node == settings.node or order.node >= len(settings.links):
            continue  # the order was damaged
        held = (inputs.boundaries if order.is_boundary else inputs.slices)[order.place]
        shots = select(held.time < NEVER, order.shots & held.shots)
        if shots != order.shots:
            inputs.forwardings.append(order._replace(shots=order.shots ^ shots))
        time = later(order.time, held.time)
        for alike, address, data in _messages(order, held, shots, settings.plan, batch):
            yield order.node, Burst(alike, time, address, data, order.origin)


def _messages(
    order: Forwarding, held: HeldWords, shots: Shots, plan: TaskPlan, batch: Batch
) -> Iterator[tuple[Shots, int, Column]]:
    task, place = order.place
    for kind, alike in batch.partition(shots, 0 if order.is_boundary else held.slice):
        bits = plan.tasks[task].layout.width if order.is_boundary else plan.slices[kind].detectors
        for index in range(words_for(bits)):
            yield alike, EVENTS + index, held.words.get(index, 0)
        if order.is_boundary:
            yield alike, BOUNDARY + task, place
        else:
            yield alike, SECTION + kind, held.case
            yield alike, ROUND + task, place
