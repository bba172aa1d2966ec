"""Draws scripts for the wide words of circuits: rules W1 to W7."""

from collections.abc import Iterator

from emulator.testing.conformance.bench import END, WAIT, Sent
from emulator.testing.conformance.generated.script import BatchScript, Script, Share, ShotHistory
from emulator.testing.conformance.generated.values import Draw
from protocol.isa.instructions import ALL_VERDICTS, Compare, Function, Instruction, Op
from protocol.wire.frames import Body
from protocol.wire.message import REQUEST, RESULTS, SIGNAL, WIDE_SIGNAL, words_for


def draw_wide_script(
    draw: Draw, role: str, largest_batch: int, drawing: "type[ProcessorDrawing]"
) -> Script:
    """Draws a legal script. `drawing` makes the programs, if the role is the processor."""
    while True:
        is_long = draw.chance(0.3)
        script = _receiver(draw, is_long) if role == "receiver" else drawing(draw, is_long).script()
        shots = script.batches[0].shots
        starts = range(0, len(shots), largest_batch)
        batches = tuple(BatchScript(at, shots[at : at + largest_batch]) for at in starts)
        script = Script(
            role, script.settings, script.words, batches=batches, style=draw.getrandbits(32)
        )
        if script.is_legal():
            return script


def _in_turns(draw: Draw, by_source: list[list[Sent]]) -> ShotHistory:
    turns = list[tuple[Share, ...]]()
    while any(by_source) or not turns:
        counts = [draw.choice([0, 1, 3, 99]) for _ in by_source]
        turns.append(
            tuple(Share(tuple(messages[:n])) for messages, n in zip(by_source, counts, strict=True))
        )
        by_source = [messages[n:] for messages, n in zip(by_source, counts, strict=True)]
    return (tuple(turns),)


def _timed(draw: Draw, addresses: list[int], is_long: bool) -> list[Sent]:
    sent, time = [], 0
    for address in addresses:
        origin = time + draw.ticks(False)
        time = origin + min(draw.ticks(is_long), 1 << 36)
        sent.append(Sent(time, address, draw.field(32), origin))
    return sent


def _receiver(draw: Draw, is_long: bool) -> Script:
    def history() -> ShotHistory:
        addresses = [draw.choice([WIDE_SIGNAL + draw.field(24)] * 5 + [SIGNAL]) for _ in range(6)]
        return _in_turns(draw, [_timed(draw, addresses, is_long)])

    settings = {"inputs": [], "latency": draw.ticks(is_long)}
    return Script("receiver", settings, batches=(BatchScript(0, (history(), history())),))


class ProcessorDrawing:
    """Draws a program as the compiler might write it, with tables of any content."""

    def __init__(self, draw: Draw, is_long: bool) -> None:
        self._draw, self._is_long = draw, is_long
        self._observables = draw.choice([1, 2, 33, 70, 961, 2016])
        self._look_back = draw.choice([1, 31, 32, 33, 200, 5000])
        self._named = [min(n, self._observables - 1) for n in (0, 1, 31, 32, 959, 2015)]
        self._rounds: list[Body] = []
        self._waits: list[int] = []
        self._code = [WAIT]
        self._results: list[int] = []  # the addresses that a shot is likely to wait for
        self._answers: list[int] = []
        self._body()

    def _body(self) -> None:
        for _ in range(self._draw.randint(1, 5)):
            self._round(1)
        self._ask_last()
        self._await()

    def _offsets(self, results: int, most: int) -> list[int]:
        draw, back = self._draw, self._look_back
        places = [
            -back,
            -1,
            max(results - 1, -1),
            *(draw.randrange(-back, results) for _ in range(4)),
        ]
        return draw.choices(places, k=draw.randint(0, most))

    def _round(self, passes: int) -> None:
        draw = self._draw
        results, detectors = (draw.choice([0, 1, 5, 31, 32, 33, 70, 300]) for _ in range(2))
        words = [*range(words_for(results)), *([0] if draw.chance(0.2) else [])]
        self._code += [Instruction.wide(Function.TAKE_RESULTS, index) for index in words]
        self._results += [RESULTS + index for index in words] * passes
        self._code += [Instruction.wide(Function.SEND_RESULT, n) for n in self._offsets(results, 2)]
        self._code.append(Instruction.wide(Function.CLOSE_ROUND, len(self._rounds)))
        self._rounds.append(
            {
                "results": results,
                "detectors": [self._offsets(results, 4) for _ in range(detectors)],
                "observables": [
                    [k, self._offsets(results, 5)] for k in draw.choices(self._named, k=3)
                ],
                "expected": self._bits(detectors),
                "by_verdict": [],
            }
        )

    def _bits(self, detectors: int) -> bytes:
        bits = self._draw.getrandbits(detectors)
        return bits.to_bytes(-(-detectors // 8), "little").rstrip(b"\0")

    def _ask_last(self) -> None:
        self._code.append(Instruction(Op.CUSTOM, Function.ASK_LAST, value=ALL_VERDICTS))
        self._answers += [REQUEST + index for index in range(words_for(self._observables))]

    def _await(self) -> None:
        """Adds a stall for the answers that are awaited, or a wait that plays rounds meanwhile."""
        draw, code = self._draw, self._code
        if draw.chance(0.6):
            code.append(Instruction(Op.CUSTOM, Function.AWAIT_VERDICT))
            return
        start = len(code)
        code += [Instruction(Op.CUSTOM, Function.ORDER_PASS, len(self._waits))]
        code += [Instruction.wide(Function.TAKE_RESULTS, 0)]
        self._waits.append(draw.choice([0, 2000, 1 << 33, 1 << 60, 1 << 60]))
        self._results += [RESULTS] * 4
        self._round(4)
        code += [Instruction(Op.CMP, Compare.EQUAL, value=1), Instruction(Op.GOTO, address=start)]

    def _answer_words(self) -> list[Sent]:
        return _timed(self._draw, [*dict.fromkeys(self._answers)], self._is_long)

    def _histories(self) -> Iterator[ShotHistory]:
        """Yields histories. Each answer is sent several times, as an early one is discarded."""
        draw = self._draw
        for _ in range(4):
            results = _timed(draw, self._results * draw.choice([1, 1, 2]), self._is_long)
            turns = list(_in_turns(draw, [results, []])[0])
            for _ in range(len(self._waits) + 4):
                answers = self._answer_words()
                turns.insert(
                    draw.randint(len(turns) // 2, len(turns)), (Share(), Share(tuple(answers)))
                )
            yield (tuple(turns),)

    def _tables(self) -> Body:
        tables: Body = {"rounds": self._rounds, "look_back": self._look_back}
        return tables | {"observables": self._observables, "longest_waits": self._waits}

    def script(self) -> Script:
        tables = self._tables()
        settings: Body = {
            key: self._draw.ticks(self._is_long) for key in ("store", "engine", "forward")
        }
        settings |= {"tables": [], "stream": None, "sources": ["X6A", "decoder"], "circuit": tables}
        settings |= {"max_instructions": 100_000, "max_call_depth": 8}
        words = tuple(instruction.pack() for instruction in [*self._code, END])
        return Script(
            "processor", settings, words, batches=(BatchScript(0, (*self._histories(),)),)
        )
