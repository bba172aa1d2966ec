"""Holds one shot's events, the blossoms that form of them, and the links between them.

A *region* is an event or a blossom, which is an odd cycle of regions. A *link* is a shortest path
from one event to another, or to the boundary. Links come in pairs, so that link `k ^ 1` is link `k`
in the other direction. Region 0 and link 0 stand for none.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.compiling import at, compiled
from emulator.decoding.blossom.paths import FAR, Records, signed

BOUNDARY = 1  # the region that any number of others may be matched to
FIRST_EVENT = 2
OUTER, INNER = 1, -1  # the rate at which a region of the alternating tree grows

REGION = np.dtype(
    [
        # Of an event:
        ("radius", "i8"),  # its dual variable, plus those of the blossoms round it
        ("wait", "i8"),  # how far the tree may grow before the event must be looked at
        ("read", "i8"),  # the entries of its row that it has passed
        ("reach", "i8"),  # it has a link to every event that is nearer than this
        ("node", "u4"),
        ("top", "u4"),  # the outermost region that holds it
        ("links", "u4"),  # the first link from it
        ("next_event", "u4"),  # in `top`
        ("growth", "i2"),  # OUTER, INNER, or 0 outside the tree
        ("is_listed", "i2"),  # in `Matching.tree`
        # Of any region:
        ("first_event", "u4"),
        ("last_event", "u4"),
        ("mate", "u4"),  # the link from it by which it is matched
        ("back", "u4"),  # the link from an inner region to its parent in the tree
        ("sibling", "u4"),  # the next region in the cycle of the blossom that holds it
        ("to_sibling", "u4"),  # the link to that region
        ("mark", "u4"),  # the latest blossom whose search for a common ancestor passed it
        # Of a blossom:
        ("child", "u4"),  # a region of its cycle, or 0 once it has been opened
        ("dual", "i8"),
    ],
    align=True,
)
LINK = np.dtype(
    [
        ("length", "i8"),
        ("head", "u4"),  # the event that it leads to
        ("next", "u4"),  # from the same event
        ("entry", "u4"),  # of its path, in a row; only an even link has it
    ],
    align=True,
)
COUNTS = np.dtype([("regions", "i8"), ("links", "i8"), ("tree", "i8"), ("effort", "i8")])


class Matching(NamedTuple):
    """Holds the state of the blossom algorithm."""

    regions: Records
    links: Records
    tree: NDArray[np.uint32]  # the events that are in the alternating tree, or have been
    counts: Records  # one element: how many of those are in use, and the effort that is left


@compiled
def add_link(matching: Matching, tail: int, head: int, length: int, entry: int) -> int:
    """Returns a new link, which neither of its events lists yet."""
    link = matching.counts[0].links
    matching.counts[0].links += 2
    forward, backward = matching.links[at(link)], matching.links[at(link + 1)]
    forward.head, forward.length, forward.entry = head, length, entry
    backward.head, backward.length = tail, length
    return int(link)


@compiled
def region_at(matching: Matching, link: int) -> int:
    """Returns the outermost region that a link leads to."""
    return signed(matching.regions[matching.links[at(link)].head].top)


@compiled
def label(matching: Matching, region: int, growth: int) -> None:
    """Makes a region an outermost one, which grows at that rate."""
    record, counts = matching.regions[at(region)], matching.counts[0]
    number = record.first_event
    while True:
        event = matching.regions[number]
        if growth != OUTER:
            event.wait = FAR
        elif event.growth != OUTER:
            event.wait = 0
        event.top, event.growth = region, growth
        if growth and not event.is_listed:
            event.is_listed, matching.tree[at(counts.tree)] = 1, number
            counts.tree += 1
        if number == record.last_event:
            break
        number = event.next_event
    if growth == INNER and record.child:
        matching.regions[record.first_event].wait = record.dual


@compiled
def _upwards(matching: Matching, region: int) -> int:
    """Returns the link from a region of the tree to its parent, or 0 from the root."""
    record = matching.regions[at(region)]
    is_outer = matching.regions[record.first_event].growth == OUTER
    return signed(record.mate if is_outer else record.back)


@compiled
def form_blossom(matching: Matching, link: int) -> None:
    """Makes a blossom of the cycle that a link between two outer regions closes."""
    regions, number = matching.regions, matching.counts[0].regions
    matching.counts[0].regions += 1
    near, far = region_at(matching, link ^ 1), region_at(matching, link)
    region = near
    while True:
        regions[at(region)].mark, up = number, _upwards(matching, region)
        if not up:
            break
        region = region_at(matching, up)
    base = far
    while regions[at(base)].mark != number:
        record, up = regions[at(base)], _upwards(matching, base)
        base = region_at(matching, up)
        record.sibling, record.to_sibling = base, up
    region = near
    while region != base:
        up = _upwards(matching, region)
        parent = region_at(matching, up)
        regions[at(parent)].sibling, regions[at(parent)].to_sibling = region, up ^ 1
        region = parent
    regions[at(near)].sibling, regions[at(near)].to_sibling = far, link
    blossom, child = regions[at(number)], regions[at(base)]
    blossom.child, blossom.mate, blossom.dual, blossom.mark = base, child.mate, 0, 0
    blossom.first_event = child.first_event
    while child.sibling != base:
        regions[child.last_event].next_event = regions[child.sibling].first_event
        child = regions[child.sibling]
    blossom.last_event = child.last_event
    label(matching, number, OUTER)


@compiled
def open_blossom(matching: Matching, number: int) -> None:
    """Frees a blossom's regions. One takes over its mate, and the others pair up round the cycle.

    Each region's `back` then leads to the region before it in the cycle.
    """
    regions, blossom = matching.regions, matching.regions[at(number)]
    region = blossom.child
    while True:
        label(matching, signed(region), 0)
        record = regions[region]
        region = record.sibling
        regions[region].back = record.to_sibling ^ 1
        if region == blossom.child:
            break
    base = region_at(matching, blossom.mate ^ 1)
    regions[at(base)].mate, blossom.child = blossom.mate, 0
    region = regions[at(base)].sibling
    while region != base:
        record = regions[region]
        partner = regions[record.sibling]
        record.mate, partner.mate, region = (
            record.to_sibling,
            record.to_sibling ^ 1,
            partner.sibling,
        )


@compiled
def expand_blossom(matching: Matching, number: int) -> None:
    """Opens an inner blossom. The even side of its cycle takes its place in the tree."""
    regions, blossom = matching.regions, matching.regions[at(number)]
    open_blossom(matching, number)
    back, last = signed(blossom.back), region_at(matching, blossom.mate ^ 1)
    while True:
        inner = region_at(matching, back ^ 1)
        record = regions[at(inner)]
        record.back = back
        label(matching, inner, INNER)
        if inner == last:
            break
        outer = region_at(matching, record.mate)
        label(matching, outer, OUTER)
        is_forwards = record.mate == record.to_sibling
        back = (regions[at(outer)].to_sibling if is_forwards else regions[at(outer)].back) ^ 1
    # The freed regions no longer shrink, so an outer event may reach them sooner than it expects.
    for place in range(matching.counts[0].tree):
        event = regions[matching.tree[at(place)]]
        if event.growth == OUTER:
            event.wait = 0
