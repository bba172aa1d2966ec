"""Draws scripts for the processor's decisions: rules W8 to W15."""

from emulator.testing.conformance.bench import Sent
from emulator.testing.conformance.generated.values import Draw
from emulator.testing.conformance.generated.wide import ProcessorDrawing
from protocol.isa.instructions import Compare, Function, Instruction, Op
from protocol.wire.frames import Body
from protocol.wire.message import ANSWER_WORDS, DECODED_WORDS, DOUBT_WORD, REQUEST, WORD_BITS

VARIABLES = 0, 1, 2, 31, 32, 70_000
_DEEPEST = 3  # of the blocks and attempts within each other


class DecisionsDrawing(ProcessorDrawing):
    """Draws a program with requests, conditions, skipped blocks and attempts, in any order."""

    def __init__(self, draw: Draw, is_long: bool) -> None:
        self._has_gaps = draw.chance(0.3)
        self._logic: list[list[int]] = []
        for node in range(2, draw.randint(3, 12)):
            following = [0, 1] if node == 2 else draw.sample(range(node), 2)
            self._logic.append([draw.choice(VARIABLES), *following])
        self._requests: list[tuple[list[int], list[int], int]] = []
        self._conditions: list[tuple[int, int]] = []
        self._attempts: list[tuple[int, int | None]] = []
        super().__init__(draw, is_long)

    def _body(self) -> None:
        self._steps(self._draw.randint(3, 9), 0)
        self._ask_last()
        self._collect()
        self._await()

    def _steps(self, count: int, depth: int) -> None:
        draw = self._draw
        for _ in range(count):
            kinds = ["round", "round", "ask", "ask", "verdict", "verdict", "condition", "section"]
            kind = draw.choice([*kinds, "block", "attempt"] if depth < _DEEPEST else kinds)
            if kind == "round":
                self._round(1)
            elif kind == "ask":
                self._ask()
            elif kind == "verdict":
                self._collect()
                self._await()
            elif kind == "condition":
                self._condition(Function.SEND_CONDITION)
            elif kind == "section":
                self._call(Function.ENTER_SECTION, draw.field(23))
                self._call(Function.SKIP_RESULTS, draw.randint(0, min(self._look_back, 70)))
            elif kind == "block":
                self._condition(draw.choice([Function.SEND_CONDITION, Function.TEST_CONDITION]))
                self._steps_if_one(depth)
            else:
                self._attempt(depth)

    def _call(self, function: Function, operand: int = 0) -> None:
        self._code.append(Instruction.wide(function, operand))

    def _node(self) -> int:
        return self._draw.randrange(len(self._logic) + 2)

    def _steps_if_one(self, depth: int) -> None:
        """Adds steps that are skipped unless the register is 1."""
        self._code += [Instruction(Op.CMP, Compare.NOT_EQUAL, value=1), Instruction(Op.GOTO)]
        jump = len(self._code) - 1
        self._steps(self._draw.randint(1, 2), depth + 1)
        self._code[jump] = Instruction(Op.GOTO, address=len(self._code))

    def _ask(self) -> None:
        draw, number = self._draw, len(self._requests)
        named = sorted({k for k in self._named if k < DECODED_WORDS})
        observables = draw.sample(named, draw.randint(1, min(len(named), 3)))
        guard = draw.choice([1, 1, self._node()])
        self._requests.append((observables, draw.sample(VARIABLES, len(observables)), guard))
        self._call(Function.ASK, number)
        first = REQUEST + ANSWER_WORDS * (number + 1)
        self._answers += [first + k // WORD_BITS for k in observables] + [first + DOUBT_WORD]

    def _collect(self) -> None:
        count = len(self._requests)
        for number in self._draw.sample(range(count), min(count, 3)):
            self._call(Function.COLLECT, number)

    def _condition(self, function: Function) -> None:
        self._call(function, len(self._conditions))
        self._conditions.append((self._draw.field(10), self._node()))

    def _attempt(self, depth: int) -> None:
        draw = self._draw
        self._call(Function.BEGIN_ATTEMPT)
        self._steps(draw.randint(0, 3), depth + 1)
        self._round(1)
        self._postselect(self._rounds[-1])
        self._steps(draw.randint(0, 1), depth + 1)
        self._call(Function.ORDER_ATTEMPT, len(self._attempts))
        self._attempts.append((draw.field(10), draw.choice([None, *VARIABLES])))
        self._steps_if_one(depth)

    def _postselect(self, table: Body) -> None:
        if count := len(table["detectors"]):
            tested = 1 << self._draw.randrange(count)
            table["postselected"] = tested.to_bytes(count // 8 + 1, "little")

    def _round(self, passes: int) -> None:
        super()._round(passes)
        draw, table = self._draw, self._rounds[-1]
        for key in ("by_condition", "only_where"):
            if count := draw.choice([0, 0, 1, 2]):
                width = len(table["detectors"])
                table[key] = [[self._node(), self._bits(width)] for _ in range(count)]
        if draw.chance(0.1):
            self._postselect(table)

    def _answer_words(self) -> list[Sent]:
        """Draws the words of answers. Most verdicts are confident, so that most shots go on."""
        self._answers.append(REQUEST + DOUBT_WORD)
        words = super()._answer_words()
        for place, word in enumerate(words):
            if word.address % ANSWER_WORDS == DOUBT_WORD and self._draw.chance(0.75):
                words[place] = word._replace(data=word.data & ~1)
        return words

    def _tables(self) -> Body:
        return super()._tables() | {
            "logic": self._logic,
            "requests": self._requests,
            "conditions": self._conditions,
            "attempts": self._attempts,
            "has_gaps": self._has_gaps,
        }
