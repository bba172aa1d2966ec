"""Compares an instrument's answers with the model of each shot, and cites the rule that broke."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from emulator.testing.checker.decoder import DecoderModel
from emulator.testing.checker.history import (
    NEVER,
    TRIGGER,
    Frame,
    History,
    Played,
    SeenMessage,
    Violation,
    members,
    messages,
    played,
    role_of,
    times,
)
from emulator.testing.checker.model import Code, ReceiverModel, Required, RoleModel
from emulator.testing.checker.processor import ProcessorModel
from emulator.testing.checker.released import released_model
from emulator.testing.checker.sequencer import SequencerModel
from emulator.testing.checker.tasks import check_task_rules

MODELS: dict[str, type[RoleModel]] = {
    "receiver": ReceiverModel,
    "processor": ProcessorModel,
    "sequencer": SequencerModel,
    "decoder": DecoderModel,
}
_ECHOED = ("run", "first", "count", "turn", "segment")


@dataclass
class _Followed:
    """Holds the state of one shot, from its first turn to its report."""

    model: RoleModel
    promised: int = 0  # by a sequencer, which may play no pulse before it
    unmatched: Counter[Played] = field(default_factory=Counter)  # required, less received
    is_wrong: bool = False


class Judge:
    """Follows one instrument from its load on.

    A shot gets one violation at most, as the first causes the rest.
    """

    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        self._name, self._role, self._code = name, role_of(settings), Code(settings)
        self._new_model = released_model(self._code) or MODELS[self._role]
        self._sources = len(settings.get("sources", [None]))
        self._batches: dict[int, dict[int, _Followed]] = {}
        self.rules: set[str] = set()  # that the latest wrong shot depended on

    def exchange(self, asked: list[Frame], answer: Frame) -> Iterator[Violation]:
        """Checks the answer to one turn, whichever encoding it has.

        `asked` has a turn from each source.
        """
        turn = asked[0]
        where = f"{self._name}, turn {turn['turn']} of the batch from {turn['first']}"
        for rule, text in _envelope(asked, answer, self._sources, self._role):
            yield Violation(rule, f"{where}: {text}")
            return
        shots = self._batches.setdefault(turn["first"], {})
        heard = [
            _by_shot((message.shot, message) for message in messages(frame)) for frame in asked
        ]
        said = _by_shot((message.shot, message) for message in messages(answer))
        plays, live = _by_shot(played(answer)), members(turn, turn["live"])
        for number in sorted({*said, *plays} - {*live})[:1]:
            event = [*said[number], *plays[number]][0]
            rule = "P1" if getattr(event, "address", None) == TRIGGER else "T9"
            yield Violation(rule, f"{where}: shot {number} is not live, and has {event}")
        given, got = _gathered(asked), _gathered([answer])
        for number in live:
            shot = shots.get(number) or shots.setdefault(number, self._new_shot())
            if shot.is_wrong:
                continue
            place, model = number - turn["first"], shot.model
            if isinstance(model, ProcessorModel | DecoderModel):
                model.said = said[number]
            shot.promised *= model.segment == turn["segment"]
            model.step(
                turn["segment"],
                [from_source[number] for from_source in heard],
                given["clock"][place],
            )
            found = (
                _first_wrong_message(model, said[number] if self._role != "sequencer" else [])
                or _first_wrong_pulse(shot, plays[number])
                or _first_wrong_flag(model, place, given, got)
            )
            shot.promised = max(shot.promised, got["clock"][place])
            if found:
                text = f"segment {turn['segment']}, turn {turn['turn']}: {found.text}"
                yield self._blame(number, shot, found._replace(text=text))

    def report(self, finish: Frame, report: Frame) -> Iterator[Violation]:
        """Checks the body of a batch's report, given the body of its finish."""
        if report.get("first") != finish["first"]:
            text = f"a report's first must be {finish['first']}, got {report.get('first')!r}"
            yield Violation("T5", f"{self._name}: {text}")
        stalls = _by_shot(
            (number, stall)
            for stall in report.get("stalls", [])
            for number in members(finish, stall["shots"])
        )
        discarded = {*members(finish, report.get("discarded", False))}
        for number, shot in self._batches.pop(finish["first"], {}).items():
            if shot.is_wrong:
                continue
            found = _unmatched(shot) or _wrong_stall(shot.model, stalls[number])
            # The reports in captures of 0.1.0 lack the key.
            if not found and "discarded" in report:
                found = _wrong_discard(shot.model, number in discarded)
            if found:
                yield self._blame(number, shot, found)

    def _new_shot(self) -> _Followed:
        return _Followed(self._new_model(self._code))

    def _blame(self, number: int, shot: _Followed, found: Violation) -> Violation:
        shot.is_wrong, self.rules = True, shot.model.rules
        return found._replace(text=f"{self._name}, shot {number}, {found.text}")


def check_rules(history: History) -> Iterator[Violation]:
    """Yields the violations of the wire specification that a capture alone can show."""
    for instrument in history.instruments.values():
        if instrument.runs_tasks:
            yield from check_task_rules(instrument)
            continue
        judge = Judge(instrument.name, instrument.settings)
        for asked, answer in instrument.exchanges:
            yield from judge.exchange(asked, answer)
        for finish, report in instrument.reports:
            yield from judge.report(finish, report)


def _by_shot(pairs: Iterator[tuple[int, Any]]) -> defaultdict[int, list[Any]]:
    grouped = defaultdict(list)
    for number, event in pairs:
        grouped[number].append(event)
    return grouped


def _gathered(turns: list[Frame]) -> dict[str, list[int]]:
    """Returns, for each shot of the batch, the least of each time and the union of each set."""
    first, count, values = turns[0]["first"], turns[0]["count"], {}
    for key in ("clock", "wake"):
        columns = (times(turn.get(key, NEVER), count) for turn in turns)
        values[key] = [min(row) for row in zip(*columns, strict=True)]
    for key in ("waiting", "parked"):
        union = {number for turn in turns for number in members(turn, turn.get(key, False))}
        values[key] = [first + place in union for place in range(count)]
    return values


def _envelope(asked: list[Frame], answer: Frame, sources: int, role: str) -> Iterator[Violation]:
    if len(asked) != sources:
        yield Violation("T2", f"answers {len(asked)} turns, and has {sources} sources")
    for key in _ECHOED:
        if answer[key] != asked[0][key]:
            yield Violation("T1", f"{key} must be {asked[0][key]}, got {answer[key]}")
    if (got := members(answer, answer["live"])) != (live := members(answer, asked[0]["live"])):
        yield Violation("T1", f"live must be the shots {live!s:.80}, got {got!s:.80}")
    if role != "sequencer":
        wanted, promised = _gathered(asked)["clock"], times(answer["clock"], answer["count"])
        for place in (number - answer["first"] for number in live):
            if wanted[place] != promised[place]:
                yield Violation("T3", f"clock must be {wanted[place]}, got {promised[place]}")


def _shown(message: SeenMessage | Required | None) -> str:
    if message is None:
        return "nothing more"
    stamps = f"at tick {message.time} with origin {message.origin}"
    return f"{message.address:08x} {message.data:08x} {stamps}"


def _first_wrong_message(model: RoleModel, said: list[SeenMessage]) -> Violation | None:
    timing, counting = ("X2", "X3") if isinstance(model, ReceiverModel) else ("P9", "P10")
    if isinstance(model, DecoderModel):
        timing, counting = "D4", "D3"
    for wanted, got in zip_longest(model.sends, said):
        if got and got.address == TRIGGER and (wanted is None or wanted.address != TRIGGER):
            rule = "P1"
        elif wanted is None or (got is None and counting == "X3"):
            rule = counting
        elif got is None or (got.address, got.data) != (wanted.address, wanted.data):
            rule = wanted.rule
        elif got.time != wanted.time:
            rule = wanted.rule if wanted.rule == "P1" or wanted.rule[0] == "W" else timing
        elif got.origin != wanted.origin:
            rule = "T8"
        else:
            continue
        return Violation(rule, f"must send {_shown(wanted)}, got {_shown(got)}")
    return None


def _first_wrong_pulse(shot: _Followed, plays: list[Played]) -> Violation | None:
    model = shot.model
    for event in plays:
        if event.marker < 0 and event.time < shot.promised:
            return Violation("T7", f"plays {event}, having promised none before {shot.promised}")
    shot.unmatched.update(model.plays)
    shot.unmatched.subtract(plays)
    if (
        model.stall == "fault"
    ):  # what it played in the turn of a fault may be withheld, or cut short
        shot.unmatched.clear()
    # Where the turn in which something plays is left open, it is compared at the report.
    return None if model.is_unspecified else _unmatched(shot)


def _unmatched(shot: _Followed) -> Violation | None:
    missing, extra = +shot.unmatched, -shot.unmatched
    shot.unmatched.clear()
    if not (missing or extra):
        return None
    wanted = min(missing, default=None)
    alike = [play for play in extra if not wanted or (play.marker < 0) == (wanted.marker < 0)]
    got = min(alike, default=None)
    rule = "S2" if min([*missing] or extra).marker >= 0 else "S1"
    if wanted and got and wanted._replace(time=got.time) == got:
        rule = "S4" if "S4" in shot.model.rules else "S5" if "S5" in shot.model.rules else rule
    elif wanted and got and wanted._replace(frequency=got.frequency, phase=got.phase) == got:
        rule = "S3"
    wish, fact = (play.in_full() if play else "nothing more" for play in (wanted, got))
    return Violation(rule, f"must play {wish}, got {fact}")


def _first_wrong_flag(
    model: RoleModel, place: int, given: dict[str, list[int]], got: dict[str, list[int]]
) -> Violation | None:
    modelled = {"waiting": bool(model.stall), "parked": model.parked, "wake": model.wake}
    for key, value in modelled.items() if not model.is_unspecified else ():
        passed_on = given[key][place]
        wanted = min(value, passed_on) if key == "wake" else value or passed_on
        if got[key][place] != wanted:
            is_own = wanted != passed_on or not passed_on
            rule = "T3" if not is_own else "S7" if key == "wake" else "T6"
            return Violation(rule, f"{key} must be {wanted}, got {got[key][place]}")
    return None


def _wrong_discard(model: RoleModel, is_reported: bool) -> Violation | None:
    if not isinstance(model, ProcessorModel) or model.is_discarded == is_reported:
        return None
    must = "must" if model.is_discarded else "must not"
    return Violation("W15", f"at the finish: the report's discarded {must} have the shot")


def _wrong_stall(model: RoleModel, stalls: list[Frame]) -> Violation | None:
    def told(kind: str, segment: int, address: int | None) -> str:
        where = f" at {address}" if kind == "ram" else ""
        return f"a stall of kind {kind} in segment {segment}{where}"

    # What a peer says of the segments in which the shot was no longer live does not matter.
    since = [stall for stall in stalls if stall.get("segment", 0) <= model.segment]
    got = {told(stall["kind"], stall.get("segment", 0), stall.get("address")) for stall in since}
    wanted = {told(model.stall, model.segment, model.stall_address)} if model.stall else set()
    if got != wanted:
        wish, fact = (" and ".join(sorted(texts)) or "no stall" for texts in (wanted, got))
        return Violation("T5", f"at the finish: must report {wish}, got {fact}")
    if any(not isinstance(stall.get("reason"), str) for stall in since):
        return Violation("T5", "at the finish: a stall must have a text as its reason")
    return None
