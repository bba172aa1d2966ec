"""Scripts that show each rule of the processor's named bits by itself, and at its edges."""

from collections.abc import Callable
from functools import partial

from emulator.testing.conformance.bench import WAIT, Sent, skip_unless_names_bits
from emulator.testing.conformance.generated.limits import Builder, Limit, Workshop
from emulator.testing.conformance.generated.script import Script
from emulator.testing.conformance.generated.wide_limits import (
    AWAIT,
    circuit_script,
    close,
    history,
    take,
)
from protocol.isa.instructions import Function, Instruction
from protocol.wire.message import ANSWER_WORDS, REQUEST, RESULTS

BIT_LIMITS: list[Limit] = []
_FIRST_VARIABLE = [[0, 0, 1]]  # as `logic`, it makes node 2 the value of variable 0
_VERDICT = [Instruction.wide(Function.ASK, 0), Instruction.wide(Function.COLLECT, 0), AWAIT]
_store = partial(Instruction.wide, Function.STORE_BIT)
_send = partial(Instruction.wide, Function.SEND_BITS)


def _bit_limit(rule: str, title: str) -> Callable[[Builder], None]:
    def register(build: Builder) -> None:
        def build_if_declared(shop: Workshop) -> list[Script]:
            skip_unless_names_bits(shop.declared)
            return build(shop)

        BIT_LIMITS.append(Limit(rule, title, ("processor",), build_if_declared))

    return register


def _results(*words: int) -> list[Sent]:
    return [
        Sent(1000 * number, RESULTS, word, 900 * number) for number, word in enumerate(words, 1)
    ]


@_bit_limit("W16", "a store may set its variable back to 0, and numbers do not wrap")
def _stores(shop: Workshop) -> list[Script]:
    last = 1 << 16
    tables = {
        "logic": _FIRST_VARIABLE,
        "bits": [0],
        "stores": [[0, 0, 0]] * last + [[-1, 0xFF_FFFF, 0]],
        "bit_conditions": [[2, [0], False]],
    }
    stored = [take(0), _store(0), _send(0), close(0)]
    code = [WAIT, *stored, *stored, _store(last)]
    shots = (history(_results(*words)) for words in ((1, 0), (0, 1)))
    return [circuit_script(shop, code, shot, **tables) for shot in shots]


@_bit_limit("W17", "a condition waits for no later result, and never overtakes an input word")
def _order_of_words(shop: Workshop) -> list[Script]:
    tables = {
        "logic": _FIRST_VARIABLE,
        "bits": [0, 1],
        "stores": [[0, 0, 0], [0, 1, 1]],
        "bit_conditions": [[2, [0], False], [1, [1], False]],
    }
    stored = [WAIT, _send(0), take(0), _store(0), close(0), take(0), _store(1), _send(0)]
    return [
        circuit_script(shop, [*stored, between, _send(0)], history(_results(1, 0)), **tables)
        for between in (_send(1), Instruction.wide(Function.SEND_RESULT, 0))
    ]


@_bit_limit("W17", "only a condition with verdicts waits for the decoder")
def _late_verdicts(shop: Workshop) -> list[Script]:
    tables = {
        "logic": _FIRST_VARIABLE,
        "requests": [[[0], [1], 1]],
        "bits": [0],
        "stores": [[0, 0, 0]],
        "bit_conditions": [[2, [0], False], [2, [0], True]],
    }
    code = [WAIT, *_VERDICT, take(0), _store(0), _send(0), _send(1), close(0)]
    answers = (Sent(time, REQUEST + ANSWER_WORDS, 1, time // 2) for time in (10, 90_000))
    return [circuit_script(shop, code, history([], [a, *_results(1)]), **tables) for a in answers]


@_bit_limit("W18", "a definition may read the variable that it sets")
def _definitions(shop: Workshop) -> list[Script]:
    define = Instruction.wide(Function.DEFINE, 0)
    tables = {"logic": [[0, 1, 0]], "definitions": [[0, 2]]}
    return [circuit_script(shop, [WAIT, define, define, define], history([]), **tables)]


@_bit_limit("W19", "a check rejects an attempt, or discards or fails the shot even within one")
def _checks(shop: Workshop) -> list[Script]:
    checked = [take(0), _store(0), Instruction.wide(Function.CHECK, 0), close(0)]
    begin, end = (Instruction.wide(f, 0) for f in (Function.BEGIN_ATTEMPT, Function.ORDER_ATTEMPT))
    tables = {"logic": _FIRST_VARIABLE, "bits": [0], "stores": [[0, 0, 0]], "attempts": [[900, 1]]}
    return [
        circuit_script(shop, code, history(_results(result)), checks=[[2, outcome]], **tables)
        for code in ([WAIT, *checked], [WAIT, begin, *checked, end])
        for outcome in range(3)
        for result in (0, 1)
    ]
