"""What must hold of a whole run, given its rack: conservation, causality and isolation."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from emulator.testing.checker.history import TICKS_PER_NS, TRIGGER, History, SeenMessage, Violation


class _Link(NamedTuple):
    name: str
    sender: str
    listener: str
    latency: int
    faults: dict[str, Any]

    def may(self, action: str) -> bool:
        scripted = any(line["action"] == action for line in self.faults.get("script", []))
        outage = action == "drop" and self.faults.get("outages")
        return bool(self.faults.get(action) or scripted or outage)


def check_run(history: History, rack: dict[str, Any], clean: dict[str, Any]) -> Iterator[Violation]:
    """`rack` is the effective rack file, and `clean` the records of a run without its faults."""
    yield from _shots(history)
    touched: set[int] = set()
    for link in _links(history, rack):
        yield from _carriage(history, link, touched)
    for shot in sorted(set(range(history.result["shots"])) - touched):
        for name in sorted({*history.records, *clean} - {"cause", "causes"}):
            if _entries(history.records, name, shot) != _entries(clean, name, shot):
                text = f"no fault hit shot {shot}, yet its {name} differs from a fault-free run's"
                yield Violation("untouched-shots", text)


def _entries(records: dict[str, Any], name: str, shot: int) -> dict[tuple[int, ...], Any]:
    """Without the padding, which depends on the other shots."""
    row = np.ndenumerate(records[name][shot]) if name in records else ()
    least = 1 if name in ("measurements", "detections") else 0  # packed bits are padded with 0
    return {place: value for place, value in row if value >= least}


def _links(history: History, rack: dict[str, Any]) -> Iterator[_Link]:
    def sata(name: str, sender: str, listener: str, ns: float) -> _Link:
        faults = rack["faults"] | rack["faults"]["links"].get(name, {})
        return _Link(name, sender, listener, round(ns * TICKS_PER_NS), faults)

    for name, instrument in history.instruments.items():
        if instrument.role == "receiver":
            yield _Link(name, name, "TDM", 0, rack["faults"]["links"].get(name, {}))
        elif instrument.role == "sequencer":
            yield sata(name, "TDM", name, rack["latency"]["link_ns"])
        elif instrument.role == "decoder":
            yield sata(name, "TDM", name, rack["decoder"]["link_ns"])
            yield sata("verdicts", name, "TDM", rack["decoder"]["link_ns"])


def _sent_on(link: _Link, said: list[SeenMessage]) -> Iterator[SeenMessage]:
    """The decoder has the processor's messages that are for it, and answers in the next turn."""
    for each in said:
        if link.sender == "decoder":
            yield each._replace(turn=each.turn + 1)
        elif link.sender != "TDM" or (each.address >> 28 == 0xD) == (link.listener == "decoder"):
            yield each


def _carriage(history: History, link: _Link, touched: set[int]) -> Iterator[Violation]:
    seen: Counter[str] = Counter()
    slow = any(link.faults.get(key) for key in ("delay_ns", "jitter_ns", "rate_mbps"))
    perfect = not slow and not any(
        map(link.may, ("drop", "duplicate", "reorder", "corrupt", "delay"))
    )
    for number, shot in history.instruments[link.listener].shots.items():
        sent = list(_sent_on(link, history.instruments[link.sender].shots[number].said))
        got = [each for each in shot.heard if each.sender == link.sender]
        due = [m._replace(time=m.time + link.latency * (m.address != TRIGGER)) for m in sent]
        for key, listed in (("sent", sent), ("delivered", got)):
            seen[key] += sum(
                m.address != TRIGGER or bool(link.faults.get("triggers")) for m in listed
            )
        if got == due:
            continue
        touched.add(number)
        where = f"the link of {link.name}, shot {number}"
        yield from _explain(link, due, got, where)
        if perfect:
            yield Violation(
                "messages-conserved", f"{where}: has no faults, yet changed its traffic"
            )
    counted = history.result["messages"]["links"][link.name]
    balance = counted["sent"] - counted["dropped"] + counted["duplicated"]
    if (counted["sent"], counted["delivered"], balance) != (seen["sent"], *[seen["delivered"]] * 2):
        text = f"{link.name} sent {seen['sent']} and delivered {seen['delivered']}"
        yield Violation("messages-conserved", f"the link of {text}, but is counted as {counted}")


def _explain(
    link: _Link, due: list[SeenMessage], got: list[SeenMessage], where: str
) -> Iterator[Violation]:
    """Each arrival must be a copy, or with corruption a near copy, of something sent earlier."""
    for message in got:
        sources = [
            each
            for each in due
            if (each.segment, each.origin) == (message.segment, message.origin)
            and ((each.address ^ message.address) << 32 | each.data ^ message.data).bit_count()
            <= link.may("corrupt")
        ]
        if not sources:
            yield Violation("messages-conserved", f"{where}: delivers {message}, which nobody sent")
        elif message.time < min(each.time for each in sources):
            yield Violation("causality", f"{where}: delivers {message}, due as {sources[0]}")
    if not len(due) * (not link.may("drop")) <= len(got) <= len(due) * (1 + link.may("duplicate")):
        yield Violation("messages-conserved", f"{where}: delivers {len(got)} of {len(due)} sent")


def _shots(history: History) -> Iterator[Violation]:
    result, records = history.result, history.records
    shots, completed = result["shots"], records["completed"]
    discarded = result.get("discarded", 0)
    figures = {
        "completed and failed shots": result["completed"] + discarded + result["failed"],
        "records": len(completed),
        "completed records and causes": int(completed.sum() + (records["cause"] >= 0).sum()),
        "completed shots and root causes": int(completed.sum())
        + discarded
        + sum(each["root_cause_of"] for each in result["failures"]),
        "completed records and failed shots": int(completed.sum()) + discarded + result["failed"],
    }
    for name, instrument in history.instruments.items():
        figures[f"shots that {name} saw"] = len(instrument.shots.keys() & range(shots))
        figures[f"shots that {name} reported on"] = instrument.reported
    for what, count in figures.items():
        if count != shots:
            yield Violation("shots-conserved", f"the {what} must number {shots}, got {count}")
    given_up = any(each["component"] == "device" for each in result["failures"])
    for shot, good in enumerate(completed):
        stalled = [name for name, each in history.instruments.items() if each.shots[shot].stall]
        if good == bool(stalled) and (good or not given_up):
            text = f"completed while {stalled[0]} stalled" if good else "failed while none stalled"
            yield Violation("shots-conserved", f"shot {shot} {text}")
