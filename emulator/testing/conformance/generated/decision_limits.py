"""Scripts that show each rule of the processor's decisions by itself, and at its edges."""

from collections.abc import Callable

from emulator.testing.conformance.bench import WAIT, Sent, skip_unless_decides
from emulator.testing.conformance.generated.limits import Builder, Limit, Workshop
from emulator.testing.conformance.generated.script import Script
from emulator.testing.conformance.generated.wide_limits import (
    ASK_LAST,
    AWAIT,
    circuit_script,
    close,
    history,
    order,
    round_table,
    take,
)
from protocol.isa.instructions import Compare, Function, Instruction
from protocol.wire.message import ANSWER_WORDS, DOUBT_WORD, REQUEST, RESULTS

DECISION_LIMITS: list[Limit] = []
_BEGIN = Instruction.wide(Function.BEGIN_ATTEMPT, 0)
_FIRST_VARIABLE = [[0, 0, 1]]  # as `logic`, it makes node 2 the value of variable 0
_ONE_REQUEST = [[[0], [0], 1]]


def _decision_limit(rule: str, title: str) -> Callable[[Builder], None]:
    def register(build: Builder) -> None:
        def build_if_declared(shop: Workshop) -> list[Script]:
            skip_unless_decides(shop.declared)
            return build(shop)

        DECISION_LIMITS.append(Limit(rule, title, ("processor",), build_if_declared))

    return register


def _ask(number: int) -> Instruction:
    return Instruction.wide(Function.ASK, number)


def _collect(number: int) -> Instruction:
    return Instruction.wide(Function.COLLECT, number)


def _verdict(number: int) -> list[Instruction]:
    return [_ask(number), _collect(number), AWAIT]


def _end(attempt: int) -> Instruction:
    return Instruction.wide(Function.ORDER_ATTEMPT, attempt)


def _answer(number: int, time: int, data: int, index: int = 0) -> Sent:
    return Sent(time, REQUEST + ANSWER_WORDS * (number + 1) + index, data, time // 2)


@_decision_limit("W8", "a request is made only where its node is 1, and numbers do not wrap")
def _guards(shop: Workshop) -> list[Script]:
    last = 70_000 if shop.is_large else 300
    requests = _ONE_REQUEST * last + [[[1], [last], 2]]
    code = [WAIT, *_verdict(0), *_verdict(last)]
    tables = {"logic": _FIRST_VARIABLE, "requests": requests, "observables": 2}
    shots = (history([], [_answer(0, 400, flip)], [_answer(last, 900, 2)]) for flip in (0, 1))
    return [circuit_script(shop, code, shot, **tables) for shot in shots]


@_decision_limit("W9", "answers may overtake each other, and each request is awaited once")
def _overtaking(shop: Workshop) -> list[Script]:
    requests = [[[33, 0], [5, 6], 1], [[1], [7], 1]]
    asking = [WAIT, _ask(0), _ask(1), take(0), _collect(1)]
    ending = [_collect(0), AWAIT, _collect(0), AWAIT, ASK_LAST, AWAIT]
    answers = [_answer(0, 700, 1), _answer(0, 900, 0)], [_answer(0, 650, 2, 1)]
    last = [_answer(-1, 2000, 4), _answer(-1, 2000, 0, 1)]
    shot = history([Sent(500, RESULTS, 0, 9)], [_answer(1, 600, 2)], *answers, last)
    return [
        circuit_script(shop, [*asking, *between, *ending], shot, requests=requests, observables=34)
        for between in ([], [order(0)])
    ]


@_decision_limit("W10", "a condition leaves a step after the latest verdict, whatever now is")
def _conditions(shop: Workshop) -> list[Script]:
    send = Instruction.wide(Function.SEND_CONDITION, 0)
    code = [WAIT, send, *_verdict(0), take(0), send, close(0)]
    tables = {"logic": _FIRST_VARIABLE, "requests": _ONE_REQUEST, "conditions": [[959, 2]]}
    shots = (history([], [_answer(0, 800, 1), Sent(now, RESULTS, 0, 1)]) for now in (5, 9000))
    return [circuit_script(shop, code, shot, **tables) for shot in shots]


@_decision_limit("W11", "a condition of hundreds of variables is tested, and sends nothing")
def _long_conditions(shop: Workshop) -> list[Script]:
    logic = [[0, 0, 1], *([node, node - 1, 0] for node in range(3, 2000))]
    code = [WAIT, *_verdict(0), Instruction.wide(Function.TEST_CONDITION, 0)]
    code += shop.branch(len(code), 1, Compare.EQUAL)
    tables = {"logic": logic, "requests": _ONE_REQUEST, "conditions": [[5, 1999]]}
    shots = (history([], [_answer(0, 400, flip)]) for flip in (0, 1))
    return [circuit_script(shop, code, shot, **tables) for shot in shots]


@_decision_limit("W12", "a section's number takes 24 bits, and comes with the count of rounds")
def _sections(shop: Workshop) -> list[Script]:
    code = [WAIT]
    for section in (0, 1 << 16, 0xFF_FFFE):
        code += [Instruction.wide(Function.ENTER_SECTION, section), close(0)]
    return [circuit_script(shop, code, history([]))]


@_decision_limit("W13", "skipped results are 0, and push the earlier ones back")
def _skipped_results(shop: Workshop) -> list[Script]:
    rounds = [round_table(2), round_table(1, [[offset] for offset in range(-35, 1)])]
    skip = Instruction.wide(Function.SKIP_RESULTS, 33)
    code = [WAIT, take(0), close(0), take(0), skip, close(1)]
    shot = history([Sent(5, RESULTS, 3, 1), Sent(9, RESULTS, 1, 2)])
    return [circuit_script(shop, code, shot, rounds=rounds, look_back=35)]


_TESTED = round_table(1, [[0]]) | {"postselected": b"\x01", "observables": [[0, [0]]]}


@_decision_limit("W14", "an attempt within another has a rejection of its own")
def _nested_attempts(shop: Workshop) -> list[Script]:
    tested = [take(0), close(0)]
    code = [WAIT, _BEGIN, *tested, _BEGIN, *tested, _end(0), _end(1), ASK_LAST, AWAIT]
    # An attempt that ends before the first trigger counts its time from 0.
    scripts = [circuit_script(shop, [_BEGIN, _end(0), WAIT], history([]), attempts=[[900, 3]])]
    for inner in (3, None):
        for results in ((0, 0), (0, 1), (1, 0)):
            shot = history([Sent(9, RESULTS, bit, 1) for bit in results], [_answer(-1, 9000, 0)])
            attempts = [[900, inner], [901, 4]]
            scripts.append(circuit_script(shop, code, shot, rounds=[_TESTED], attempts=attempts))
    return scripts


@_decision_limit("W15", "a rejected attempt's verdicts are asked for anew")
def _forgotten_attempts(shop: Workshop) -> list[Script]:
    code = [WAIT, _ask(0), _BEGIN, *_verdict(1), _ask(2), take(0), close(0), _end(0)]
    code += [Instruction.wide(Function.SEND_CONDITION, 0), _collect(0), _collect(2)]
    answers = [_answer(number, 400 + number, 7) for number in range(3)]
    tables = {
        "rounds": [_TESTED],
        "observables": 3,
        "requests": [[[k], [k], 1] for k in range(3)],
        "attempts": [[900, 3]],
        "conditions": [[901, 1]],
    }
    shots = (history([Sent(9, RESULTS, bit, 1)], answers, [_answer(-1, 9000, 0)]) for bit in (0, 1))
    return [circuit_script(shop, [*code, AWAIT, ASK_LAST, AWAIT], shot, **tables) for shot in shots]


@_decision_limit("W15", "a shot that is rejected outside any attempt is reported as discarded")
def _discards(shop: Workshop) -> list[Script]:
    fired, tested = history([Sent(9, RESULTS, 1, 1)]), [take(0), close(0)]
    doubtful = history([], [_answer(0, 400, 0), _answer(0, 410, 1, DOUBT_WORD)])
    tables = {"rounds": [_TESTED], "attempts": [[900, None]], "requests": _ONE_REQUEST}
    return [
        circuit_script(shop, [WAIT, *tested], fired, **tables),
        circuit_script(shop, [WAIT, _BEGIN, *tested, _end(0)], fired, **tables),
        circuit_script(shop, [WAIT, *_verdict(0)], doubtful, has_gaps=True, **tables),
        circuit_script(shop, [WAIT, _end(0)], fired, **tables),  # a fault, and no discard
    ]
