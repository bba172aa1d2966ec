"""Checks a whole run against its rack, for conservation, causality and isolation."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from emulator.testing.checker.history import (
    TICKS_PER_NS,
    TRIGGER,
    History,
    SeenMessage,
    Shot,
    Violation,
)

_RECOVERY = ("recovery", "retry_ns", "retries")


class _Link(NamedTuple):
    """Describes one link of the rack, with its latency and its faults."""

    name: str
    sender: str
    listener: str
    latency: int
    faults: dict[str, Any]
    has_verdicts: bool = False  # whose times may lie before those of messages that precede them
    route: str = ""  # in a program of tasks, the name under which its sender keeps its messages
    channel: str = ""  # the sender that its frames name, if that is not the instrument

    def may(self, action: str) -> bool:
        scripted = any(line["action"] == action for line in self.faults.get("script", []))
        outage = action == "drop" and self.faults.get("outages")
        return bool(self.faults.get(action) or scripted or outage)


def check_run(history: History, rack: dict[str, Any], clean: dict[str, Any]) -> Iterator[Violation]:
    """Yields the invariants that a run has broken.

    `rack` is the effective rack file, and `clean` has the records of a run without its faults.
    """
    touched, misled, cut_short = set[int](), set[int](), set[int]()
    carried = [
        violation
        for link in _links(history, rack)
        for violation in _carriage(history, link, touched, misled, cut_short)
    ]
    yield from (*_shots(history, cut_short), *carried, *_in_step(history, misled))
    for shot in sorted(set(range(history.result["shots"])) - touched):
        for name in sorted({*history.records, *clean} - {"cause", "causes"}):
            if _entries(history.records, name, shot) != _entries(clean, name, shot):
                text = f"no fault hit shot {shot}, yet its {name} differs from a fault-free run's"
                yield Violation("untouched-shots", text)


def _entries(records: dict[str, Any], name: str, shot: int) -> dict[tuple[int, ...], Any]:
    """Returns a shot's entries in a record, without the padding that other shots cause."""
    row = np.ndenumerate(records[name][shot]) if name in records else ()
    least = 1 if name in ("measurements", "detections") else 0  # packed bits are padded with 0
    return {place: value for place, value in row if value >= least}


def _links(history: History, rack: dict[str, Any]) -> Iterator[_Link]:
    def sata(name: str, sender: str, listener: str, ns: float) -> _Link:
        faults = rack["faults"] | rack["faults"]["links"].get(name, {})
        return _Link(name, sender, listener, round(ns * TICKS_PER_NS), faults)

    nodes = [
        name for name, instrument in history.instruments.items() if instrument.role == "decoder"
    ]
    has_tasks = any(instrument.runs_tasks for instrument in history.instruments.values())
    for name, instrument in history.instruments.items():
        if instrument.role == "receiver":
            shared = {key: rack["faults"][key] for key in _RECOVERY if key in rack["faults"]}
            faults = shared | rack["faults"]["links"].get(name, {})
            yield _Link(name, name, "TDM", 0, faults, has_verdicts=has_tasks)
        elif instrument.role == "sequencer":
            link = sata(name, "TDM", name, rack["latency"]["link_ns"])
            yield link._replace(has_verdicts=bool(nodes), route=name if has_tasks else "")
        elif instrument.role == "decoder" and has_tasks:
            link = sata(name.replace(".", ""), "TDM", name, rack["decoder"]["link_ns"])
            yield link._replace(route=name)
            for node, route in zip(nodes, instrument.settings["node"]["links"], strict=True):
                listener, key = ("TDM", "link_ns") if node == name else (node, "hop_ns")
                link = sata(route, name, listener, rack["decoder"].get(key, 0))
                yield link._replace(has_verdicts=True, route=route, channel=route)
        elif instrument.role == "decoder":
            yield sata(name, "TDM", name, rack["decoder"]["link_ns"])
            yield sata("verdicts", name, "TDM", rack["decoder"]["link_ns"])


def _sent_on(link: _Link, shot: Shot) -> Iterator[SeenMessage]:
    """Yields the messages of a shot that travel on a link.

    The decoder gets those of the processor's messages that are addressed to it, and it answers in
    the next turn.
    """
    for message in shot.routed[link.route] if link.route else shot.said:
        is_for_decoder = message.address >> 28 == 0xD
        if link.sender.startswith("decoder"):
            yield message._replace(turn=message.turn + 1, sender=link.channel or link.sender)
        elif link.route or link.sender != "TDM" or is_for_decoder == (link.listener == "decoder"):
            yield message


def _carriage(
    history: History, link: _Link, touched: set[int], misled: set[int], cut_short: set[int]
) -> Iterator[Violation]:
    """Checks one link, and adds to three sets of shots.

    They are those whose traffic it changed, those in which it changed more than the times, and
    those that its own check must have failed.
    """
    seen: Counter[str] = Counter()
    slow = any(link.faults.get(key) for key in ("delay_ns", "jitter_ns", "rate_mbps"))
    perfect = not slow and not any(
        map(link.may, ("drop", "duplicate", "reorder", "corrupt", "delay"))
    )
    for number, shot in history.instruments[link.listener].shots.items():
        sent = list(_sent_on(link, history.instruments[link.sender].shots[number]))
        got = [message for message in shot.heard if message.sender == (link.channel or link.sender)]
        due = [m._replace(time=m.time + link.latency * (m.address != TRIGGER)) for m in sent]
        for key, listed in (("sent", sent), ("delivered", got)):
            seen[key] += sum(
                m.address != TRIGGER or bool(link.faults.get("triggers")) for m in listed
            )
        if got == due:
            continue
        touched.add(number)
        if [(m.address, m.data) for m in got] != [(m.address, m.data) for m in due]:
            misled.add(number)
        where = f"the link of {link.name}, shot {number}"
        if link.faults.get("recovery", "none") == "none":
            yield from _explain(link, due, got, where)
        else:
            yield from _recovered(link, due, got, where)
            if len(got) < len(due) and history.instruments[link.listener].role != "sequencer":
                cut_short.add(number)
        if link.has_verdicts:
            yield from _queued_in_turn(link, due, got, where)
        if perfect:
            yield Violation(
                "messages-conserved", f"{where}: has no faults, yet changed its traffic"
            )
    counted = history.result["messages"]["links"][link.name]
    balance = counted["sent"] - counted["dropped"] + counted["duplicated"]
    balance += counted["retried"] - counted["rejected"]
    if (counted["sent"], counted["delivered"], balance) != (seen["sent"], *[seen["delivered"]] * 2):
        text = f"{link.name} sent {seen['sent']} and delivered {seen['delivered']}"
        yield Violation("messages-conserved", f"the link of {text}, but is counted as {counted}")


def _explain(
    link: _Link, due: list[SeenMessage], got: list[SeenMessage], where: str
) -> Iterator[Violation]:
    """Checks that each arrival is a copy, perhaps corrupted, of a message sent earlier."""
    for message in got:
        sources = [
            sent
            for sent in due
            if (sent.segment, sent.origin) == (message.segment, message.origin)
            and ((sent.address ^ message.address) << 32 | sent.data ^ message.data).bit_count()
            <= link.may("corrupt")
        ]
        if not sources:
            yield Violation("messages-conserved", f"{where}: delivers {message}, which nobody sent")
        elif message.time < min(source.time for source in sources):
            yield Violation("causality", f"{where}: delivers {message}, due as {sources[0]}")
    if not len(due) * (not link.may("drop")) <= len(got) <= len(due) * (1 + link.may("duplicate")):
        yield Violation("messages-conserved", f"{where}: delivers {len(got)} of {len(due)} sent")


def _queued_in_turn(
    link: _Link, due: list[SeenMessage], got: list[SeenMessage], where: str
) -> Iterator[Violation]:
    """Checks that a link which only delays is no slower than a queue in order of time."""
    faults = link.faults
    if len(got) != len(due) or faults.get("triggers"):
        return
    if any(map(link.may, ("drop", "duplicate", "reorder", "corrupt", "delay"))):
        return
    is_checked = faults.get("recovery", "none") != "none"
    bits = 64 * (1 + faults.get("overhead", 0)) if is_checked else 64
    spacing = math.ceil(bits * 1000 * TICKS_PER_NS / faults.get("rate_mbps", math.inf))
    most_delay = sum(
        math.ceil(faults.get(key, 0) * TICKS_PER_NS) for key in ("delay_ns", "jitter_ns")
    )
    ends = Counter[int]()  # by segment
    for sent, message in sorted(zip(due, got, strict=True), key=lambda pair: pair[0].time):
        if sent.address != TRIGGER:
            ends[sent.segment] = max(ends[sent.segment], sent.time) + spacing
            if message.time > ends[sent.segment] + most_delay:
                text = f"delivers {message}, due as {sent}, later than earlier messages explain"
                yield Violation("causality", f"{where}: {text}")


def _recovered(
    link: _Link, due: list[SeenMessage], got: list[SeenMessage], where: str
) -> Iterator[Violation]:
    """Checks that a link with recovery delivers each message once and in order.

    The check ends where the link gives up.
    """
    if not link.faults.get("triggers"):  # they have a wire of their own then
        if [m for m in got if m.address == TRIGGER] != [m for m in due if m.address == TRIGGER]:
            yield Violation("recovery", f"{where}: does not deliver the triggers that were sent")
        due, got = ([m for m in listed if m.address != TRIGGER] for listed in (due, got))
    if len(got) > len(due) or (
        len(got) < len(due) and not any(map(link.may, ("drop", "corrupt", "reorder")))
    ):
        yield Violation("recovery", f"{where}: delivers {len(got)} of {len(due)} sent")
    may_wait = any(link.faults.get(key) for key in ("delay_ns", "jitter_ns", "rate_mbps"))
    may_wait |= link.may("delay")
    is_retried = link.faults["recovery"] == "retry"
    retry = round(link.faults.get("retry_ns", 500) * TICKS_PER_NS) * is_retried
    most, retried = link.faults.get("retries", 8) * retry, list[tuple[SeenMessage, int]]()
    # A retry that takes no time leaves no trace in its own message, yet it holds up the next ones.
    hides_retries = is_retried and not retry and any(map(link.may, ("drop", "corrupt", "reorder")))
    arrivals = set[tuple[int, int]]()
    if link.has_verdicts and len(got) < len(due):
        due = _not_given_up(due, got)
    for sent, message in zip(due, got, strict=False):
        # With no other cause of delay, it waits for earlier retries, and then for its own.
        ahead = [
            arrival
            for other, arrival in retried
            if other.segment == sent.segment and (other.time <= sent.time or not link.has_verdicts)
        ]
        late = message.time - max([sent.time, *ahead])
        is_held_up = hides_retries and (sent.segment, message.time) in arrivals
        is_explained = is_held_up or late in range(0, most + 1, retry or 1)
        arrivals.add((sent.segment, message.time))
        if message._replace(time=sent.time) != sent:
            yield Violation("recovery", f"{where}: delivers {message} in the place of {sent}")
        elif message.time < sent.time:
            yield Violation("causality", f"{where}: delivers {message}, due as {sent}")
        elif not (may_wait or link.faults.get("triggers") or is_explained):
            yield Violation("recovery", f"{where}: no count of retries makes {message} of {sent}")
        if late > 0:
            retried.append((sent, message.time))


def _not_given_up(due: list[SeenMessage], got: list[SeenMessage]) -> list[SeenMessage]:
    """Returns the messages that a link which gave some up must have delivered as `got`.

    A verdict may be listed after a message that was given up, yet have left before that one.
    """
    kept, given_up_at = list[SeenMessage](), math.inf
    for sent in due:
        if len(kept) < len(got) and sent.time < given_up_at:
            message = got[len(kept)]
            if message._replace(time=sent.time) == sent and message.time >= sent.time:
                kept.append(sent)
            else:
                given_up_at = sent.time
    return kept if len(kept) == len(got) else due


def _in_step(history: History, misled: set[int]) -> Iterator[Violation]:
    """Checks that lateness alone fails no shot, as a circuit's sequencers stay in step."""
    if all(instrument.role != "decoder" for instrument in history.instruments.values()):
        return
    causes = [str(cause) for cause in history.records["causes"]]
    for shot, number in enumerate(history.records["cause"]):
        if number < 0 or shot in misled:
            continue
        if causes[number].startswith("device got"):
            yield Violation("in-step", f"shot {shot} got every message, yet the {causes[number]}")


def _shots(history: History, cut_short: set[int]) -> Iterator[Violation]:
    result, records = history.result, history.records
    shots, completed = result["shots"], records["completed"]
    discarded = result.get("discarded", 0)
    figures = {
        "completed and failed shots": result["completed"] + discarded + result["failed"],
        "records": len(completed),
        "completed records and causes": int(completed.sum() + (records["cause"] >= 0).sum()),
        "completed shots and root causes": int(completed.sum())
        + discarded
        + sum(failure["root_cause_of"] for failure in result["failures"]),
        "completed records and failed shots": int(completed.sum()) + discarded + result["failed"],
    }
    for name, instrument in history.instruments.items():
        figures[f"shots that {name} saw"] = len(instrument.shots.keys() & range(shots))
        figures[f"shots that {name} reported on"] = instrument.reported
    for what, count in figures.items():
        if count != shots:
            yield Violation("shots-conserved", f"the {what} must number {shots}, got {count}")
    given_up = any(failure["component"] == "device" for failure in result["failures"])
    for shot, good in enumerate(completed):
        stalled = [
            name for name, instrument in history.instruments.items() if instrument.shots[shot].stall
        ]
        if shot in cut_short:
            stalled.append("a link that checks")
        if good == bool(stalled) and (good or not given_up):
            text = f"completed while {stalled[0]} stalled" if good else "failed while none stalled"
            yield Violation("shots-conserved", f"shot {shot} {text}")
