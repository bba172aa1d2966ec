"""Runs Edmonds' blossom algorithm on one shot's events, one alternating tree at a time.

Each event has a radius, and no two events in different regions may overlap. If all are matched by
links along which they touch, the radii prove that no matching is lighter.

Most events are each other's nearest, and are matched at once, with half of their distance as the
radius. The others grow trees. Two events can overlap only within twice the larger radius, so an
event reads its row just that far, and a cluster never meets the events that it is independent of.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.compiling import at, compiled
from emulator.decoding.blossom.paths import (
    FAR,
    NO_ROOM,
    NODE_BITS,
    NODE_MASK,
    Paths,
    Record,
    next_neighbour,
    signed,
)
from emulator.decoding.blossom.regions import (
    BOUNDARY,
    FIRST_EVENT,
    INNER,
    OUTER,
    Matching,
    add_link,
    expand_blossom,
    form_blossom,
    label,
    open_blossom,
    region_at,
)

# How an attempt ends. A shot is given up if it has no matching, or takes more than its effort.
SOLVED, GIVEN_UP, NEEDS_ENTRIES, NEEDS_REGIONS, NEEDS_EDGES = 0, -1, -2, -3, -4
_MOST_LINKED = 48  # In a shot with up to this many events, the table of distances links every pair.


class Distances(NamedTuple):
    """The distances between all nodes of a small graph. The last place is the boundary's."""

    places: NDArray[np.uint32]  # by node
    table: NDArray[np.int64]  # by two places, or FAR; it is empty if the rows must serve


@compiled
def _list_link(matching: Matching, tail: int, head: int, length: int, entry: int) -> int:
    """Returns a new link, which both of its events list."""
    link, regions = add_link(matching, tail, head, length, entry), matching.regions
    matching.links[at(link)].next, regions[at(tail)].links = regions[at(tail)].links, link
    matching.links[at(link + 1)].next, regions[at(head)].links = regions[at(head)].links, link + 1
    return link


@compiled
def _link_all(distances: Distances, matching: Matching, end: int) -> int:
    """Makes every link that can be of use, with no path, so that no event need read its row."""
    places, table = distances
    regions, boundary = matching.regions, at(len(table) - 1)
    if matching.counts[0].links + end * end > len(matching.links):
        return NEEDS_REGIONS
    for number in range(FIRST_EVENT, end):
        place = places[regions[at(number)].node]
        regions[at(number)].reach, way_out = FAR, table[boundary, place]
        if way_out < FAR:
            _list_link(matching, number, BOUNDARY, way_out, 0)
        for other in range(FIRST_EVENT, number):
            other_place = places[regions[at(other)].node]
            length = table[place, other_place]
            if length <= min(way_out + table[boundary, other_place], FAR - 1):
                _list_link(matching, number, other, length, 0)
    return SOLVED


@compiled
def _match_nearest(paths: Paths, matching: Matching, end: int) -> int:
    """Gives each event its first radius, and matches those that are each other's nearest."""
    regions = matching.regions
    for number in range(FIRST_EVENT, end):
        event = regions[at(number)]
        key = next_neighbour(paths, event, FAR)
        if key == NO_ROOM:
            return NEEDS_ENTRIES
        event.reach = key >> NODE_BITS
        if event.reach == FAR:
            return GIVEN_UP
        event.radius, nearest = event.reach >> 1, paths.event_at[at(key & NODE_MASK)]
        other = regions[nearest]
        if (nearest < number) & (other.reach == event.reach) & (other.mate == 0):
            entry = paths.nodes[event.node].row + event.read
            event.mate = add_link(matching, number, nearest, event.reach, entry)
            other.mate = event.mate ^ 1
    return SOLVED


@compiled
def _sooner(
    matching: Matching, event: Record, link: int, chosen: int, wait: int
) -> tuple[int, int]:
    """Returns the link along which an outer event touches another sooner, and the wait for that.

    The boundary loses a tie, as more paths usually lead to an event.
    """
    record = matching.links[at(link)]
    other = matching.regions[record.head]
    slack = (record.length - event.radius - other.radius) >> (other.growth & 1)
    is_open = (other.top != event.top) & (other.growth != INNER)
    is_sooner = is_open & (slack + (record.head == BOUNDARY) <= wait)
    return link if is_sooner else chosen, slack if is_sooner else wait


@compiled
def _look_ahead(paths: Paths, matching: Matching, number: int, stride: int) -> int:
    """Sets an outer event's wait, and returns the link that becomes tight first.

    It returns 0 if no such link is known yet, and a negative outcome if it cannot go on. It scans
    only the neighbours within a growth of `stride` and half the radius, at which the wait may end.
    """
    regions, links, counts = matching.regions, matching.links, matching.counts[0]
    event, wait, chosen = regions[at(number)], FAR, 0
    link = signed(event.links)
    while link:
        chosen, wait = _sooner(matching, event, link, chosen, wait)
        link = signed(links[at(link)].next)
    counts.effort += event.read
    stride += max(event.radius, 0) >> 1
    while event.reach <= 2 * (event.radius + min(wait, stride)):
        limit = min(2 * (event.radius + min(wait, stride)) + 1, FAR)
        key = next_neighbour(paths, event, limit)
        if key == NO_ROOM:
            return NEEDS_ENTRIES
        event.reach = key >> NODE_BITS
        if event.reach >= limit:
            break
        head = paths.event_at[at(key & NODE_MASK)]
        if regions[head].reach <= event.reach:  # or else the other event has made this link
            if counts.links + 2 > len(links):
                return NEEDS_REGIONS
            entry = paths.nodes[event.node].row + event.read
            link = _list_link(matching, number, signed(head), event.reach, entry)
            chosen, wait = _sooner(matching, event, link, chosen, wait)
        event.read += 1
    counts.effort -= event.read
    event.wait = min(wait, (event.reach >> 1) - event.radius)
    return GIVEN_UP if counts.effort < 0 else chosen


@compiled
def _advance(matching: Matching) -> int:
    """Grows the tree until an event's wait is over, and returns that event, or 0 if none ends."""
    regions, size = matching.regions, matching.counts[0].tree
    least = FAR << NODE_BITS
    for place in range(size):
        number = matching.tree[at(place)]
        least = min(least, regions[number].wait << NODE_BITS | place)
    wait = least >> NODE_BITS
    if wait > FAR >> 3:
        return 0
    for place in range(size if wait else 0):
        number = matching.tree[at(place)]
        event = regions[number]
        event.wait -= wait
        event.radius += event.growth * wait
        top = regions[event.top]
        top.dual += event.growth * wait * (top.first_event == number)
    return signed(matching.tree[at(least & NODE_MASK)])


@compiled
def _augment(matching: Matching, link: int) -> None:
    """Matches by a link that leaves the tree, and swaps the links from there up to the root."""
    regions = matching.regions
    regions[at(region_at(matching, link))].mate = link ^ 1
    regions[BOUNDARY].mate = 0
    while True:
        outer = regions[at(region_at(matching, link ^ 1))]
        up, outer.mate = outer.mate, link
        if not up:
            break
        inner = regions[at(region_at(matching, up))]
        inner.mate, link = inner.back, inner.back ^ 1
    for place in range(matching.counts[0].tree):
        event = regions[matching.tree[at(place)]]
        event.growth, event.is_listed = 0, 0


@compiled
def _grow_tree(paths: Paths, matching: Matching, root: int, stride: int) -> int:
    """Grows an alternating tree from an unmatched event, until that event is matched."""
    regions, counts = matching.regions, matching.counts[0]
    counts.tree = 0
    label(matching, root, OUTER)
    while True:
        number = _advance(matching)
        if not number:
            return GIVEN_UP
        event = regions[at(number)]
        if event.growth == INNER:
            expand_blossom(matching, signed(event.top))
            continue
        link = _look_ahead(paths, matching, number, stride)
        if link < 0:
            return link
        if event.wait:
            continue
        if not link:  # the tree has grown past every distance, so its events have no matching
            return GIVEN_UP
        reached = region_at(matching, link)
        mate = regions[at(reached)].mate
        if regions[matching.links[at(link)].head].growth == OUTER:
            if counts.regions == len(regions):
                return NEEDS_REGIONS
            form_blossom(matching, link)
        elif not mate or matching.links[mate].head == BOUNDARY:
            _augment(matching, link)
            return SOLVED
        else:
            regions[at(reached)].back = link ^ 1
            label(matching, reached, INNER)
            label(matching, region_at(matching, mate), OUTER)


@compiled
def match_events(
    paths: Paths, distances: Distances, matching: Matching, end: int, stride: int
) -> int:
    """Gives a mate to each event from FIRST_EVENT up to `end`. Returns how that has ended."""
    outcome = _match_nearest(paths, matching, end)
    if outcome == SOLVED and len(distances.table) and end <= FIRST_EVENT + _MOST_LINKED:
        outcome = _link_all(distances, matching, end)
    for number in range(FIRST_EVENT, end):
        if outcome == SOLVED and not matching.regions[at(number)].mate:
            outcome = _grow_tree(paths, matching, number, stride)
    if outcome == SOLVED:
        for number in range(matching.counts[0].regions - 1, end - 1, -1):
            if matching.regions[at(number)].child:
                open_blossom(matching, number)
    return outcome
