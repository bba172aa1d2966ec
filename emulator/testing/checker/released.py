"""Reads the requests in captures of qecloop 0.1.0 as requests of today's protocol.

In most circuits, that release named a request by its one observable k. Function 11 made the
request and awaited it, and the answer came to the first addresses. The decoder was not told where
sections begin, so a wait's passes followed from the count of rounds.
"""

from typing import Any

from emulator.testing.checker.bits import BitsModel
from emulator.testing.checker.decoder import EVERY_OBSERVABLE, NUMBERED, DecoderModel
from emulator.testing.checker.history import REQUEST, SeenMessage
from emulator.testing.checker.machine import CUSTOM, Machine
from emulator.testing.checker.model import Code, RoleModel, field
from emulator.testing.checker.processor import ProcessorModel

_ASK_LAST, _ALL = 11, 0xFFFF


def released_model(code: Code) -> type[RoleModel] | None:
    """Returns the model for a load that names its requests by observable, and otherwise None."""
    if plan := code.settings.get("plan"):
        is_numbered = plan.get("numbers_requests", "columns" in plan)
        return None if is_numbered else _Decoder
    return _Processor if code.settings.get("circuit") and _asked_observables(code) else None


def _asked_observables(code: Code) -> set[int]:
    calls = (word for word in code.words if word >> 60 == CUSTOM)
    return {field(word, 31, 16) for word in calls if field(word, 39, 32) == _ASK_LAST} - {_ALL}


class _Decisions(BitsModel):
    """Takes the request for observable k as request k, whose verdict is variable k."""

    def __init__(self, processor: Machine) -> None:
        super().__init__(processor)
        requests = {k: ([k], [k], 1) for k in _asked_observables(processor.code)}
        self._tables = self._tables | {"requests": requests}

    def execute(self, function: int, operand: int) -> None:
        observable = field(operand, 31, 16)
        if function != _ASK_LAST or observable == _ALL:
            return super().execute(function, operand)
        self._discard_answers()
        self._collected, self._answers = {observable}, {}
        self._decided |= 1 << observable
        self._tell_decoder("W5", REQUEST, observable)

    def _first_address(self, number: int) -> int:
        return REQUEST

    def _events(self, table: dict[str, Any]) -> int:
        events = super()._events(table)
        for observable, flips in table["by_verdict"]:
            if observable in self._ones:
                events ^= int.from_bytes(flips, "little")
        return events


class _Processor(ProcessorModel):
    """Models a processor whose program asks for single verdicts with function 11."""

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self._wide = _Decisions(self)


class _Decoder(DecoderModel):
    """Models a decoder whose requests come in order, each named by its observable."""

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        sections = [
            section | {"column": section.get("column", section.get("wait"))}
            for section in self._plan["sections"]
        ]
        requests = [
            {"guard": 1, "observables": [request.get("observable")]} | request
            for request in self._plan["requests"]
        ]
        self._names = [request["observables"][0] for request in requests[:-1]] + [EVERY_OBSERVABLE]
        converted = {"sections": sections, "requests": requests, "decisions": []}
        self._plan = self._plan | converted | {"columns": [(1, True)] * len(sections)}

    def _request(self, message: SeenMessage) -> None:
        number = self._answered
        if number and message.data == self._names[number - 1]:
            return
        if self._names[number : number + 1] != [message.data]:
            self.stall = "fault"
            return
        self._count_passes(number)
        if message.data != EVERY_OBSERVABLE:
            message = message._replace(data=NUMBERED + number)
        super()._request(message)

    def _count_passes(self, number: int) -> None:
        """Gives the wait before a request all the rounds that one pass of each section lacks."""
        ends = [0, *(request["end_section"] for request in self._plan["requests"])]
        sections = {n: self._plan["sections"][n] for n in range(ends[number], ends[number + 1])}
        more = self._since[0] - sum(section["rounds"] for section in sections.values())
        for place, section in sections.items():
            if section["column"] is not None:
                self._passes[place] = 1 + max(more // section["rounds"], 0)
                more -= (self._passes[place] - 1) * section["rounds"]

    def _first_address(self, number: int) -> int:
        return REQUEST
