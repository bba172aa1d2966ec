"""Parses the tags for named bits, conditions, loops and post-selection."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn, TypeAlias

from emulator.circuit.registers import MAX_BITS, read_registers
from emulator.common.text import printable
from protocol.wire.message import DECODED_WORDS, ORDER_WORD, WORD_BITS

# A condition, with each operator after its operands. A term is one of the four operators below,
# the number of an observable, or the name of a bit.
Terms: TypeAlias = tuple[int | str, ...]
NOT, AND, XOR, OR = -1, -2, -3, -4
MAX_CONDITION_TOKENS, MAX_PARENTHESES = 2000, 64
MAX_OBSERVABLES = WORD_BITS * (ORDER_WORD - DECODED_WORDS)
MAX_NAME = 100  # characters
MAX_DELAY_NS = 10**7  # of `I[delay=200ns]`, an identity during which its qubits decay

_OPERATORS = (("|", OR), ("^", XOR), ("&", AND))  # from the loosest, as in C
_KEYED = re.compile(
    r"\s*(if|into|until|ask|retry|while|discard|delay|registers)\s*([=:])(.*)", re.I | re.S
)
_VERDICT = re.compile(r"\s*L(\d{1,9})\s*", re.ASCII)
_DELAY = re.compile(r"\s*(\d{1,9}(?:\.\d{0,20})?)\s*(ns|us|ms)\s*", re.ASCII)
_NS_PER_UNIT = {"ns": 1, "us": 10**3, "ms": 10**6}
_NAME = re.compile(rf"[a-z_][a-z0-9_]{{0,{MAX_NAME - 1}}}")
_TOKEN = re.compile(r"\w+|\S", re.ASCII)
_FORMS = {
    "if": "X[if=L0^a] or REPEAT[if=!L0]",
    "into": "M[into=a], on an instruction that gives results",
    "until": "REPEAT[until=L0,L1]",
    "ask": "TICK[ask=L0]",
    "retry": "REPEAT[retry=a]",
    "while": "REPEAT[while=a]",
    "discard": "TICK[discard=a^b]",
    "delay": f"I[delay=200ns], with a time above 0 and up to {MAX_DELAY_NS // 10**6}ms",
    "registers": f"TICK[registers=c:2 d:5], with different names, and up to {MAX_BITS:,} bits",
}


class TagError(ValueError):
    """A tag is one of ours, and is not well formed. The text says how, with the remedy."""


@dataclass
class Tag:
    """Holds what a tag says. Its items stand between commas, and `others` are not ours."""

    condition: Terms = ()
    retries_if: Terms = ()
    goes_on: Terms = ()  # the condition of a while loop
    discards: Terms = ()
    into: tuple[str, ...] = ()
    until: tuple[int, ...] = ()
    ask: tuple[int, ...] = ()
    delay_ns: float = 0
    registers: dict[str, int] = field(default_factory=dict)
    has_flag: bool = False
    others: list[str] = field(default_factory=list)


def read_tag(text: str, flag: str, keys: tuple[str, ...]) -> Tag:
    """Parses a tag. `flag` is the one bare word that this instruction knows; `keys` take values."""
    tag, values, last = Tag(), dict[str, list[str]](), ""
    if flag == "T":  # tsim writes a T gate that has the tag `label` as S[T:label]
        text = re.sub(r"(^|,)\s*T:", r"\1T,", text).removesuffix(",")
    for item in text.split(",") if text else ():
        if keyed := _KEYED.fullmatch(item):
            last = keyed[1]
            if last not in keys or keyed[2] != "=":
                _refuse_form(last.lower())
            if last in values:
                raise TagError(f"the tag has {last}= twice; give it once")
            values[last] = [keyed[3]]
        elif flag and item.strip() == flag:
            tag.has_flag, last = True, ""
        elif last in ("until", "ask", "into") or (last and _VERDICT.fullmatch(item)):
            values[last].append(item)
        else:
            tag.others.append(item)
    tag.condition, tag.retries_if, tag.goes_on, tag.discards = (
        _Expression(",".join(values[key])).terms if key in values else ()
        for key in ("if", "retry", "while", "discard")
    )
    tag.into = tuple(map(_name, values.get("into", ())))
    tag.until, tag.ask = (
        tuple(dict.fromkeys(map(_verdict, values.get(key, ())))) for key in ("until", "ask")
    )
    if "delay" in values:
        tag.delay_ns = read_delay(",".join(values["delay"])) or _refuse_form("delay")
    if "registers" in values:
        tag.registers = read_registers(",".join(values["registers"])) or _refuse_form("registers")
    return tag


def _refuse_form(key: str) -> NoReturn:
    raise TagError(f"the tag must be as in {_FORMS[key]}")


def verdicts_in(terms: Terms) -> tuple[int, ...]:
    """Returns the observables whose verdicts a condition reads."""
    return tuple(dict.fromkeys(term for term in terms if isinstance(term, int) and term >= 0))


def _name(text: str) -> str:
    if not _NAME.fullmatch(name := text.strip()):
        raise TagError(
            f"{printable(name, 30)!r} cannot name a bit; use up to {MAX_NAME} lower-case letters, "
            "digits and _, with no digit first"
        )
    return name


def _verdict(text: str) -> int:
    if not (match := _VERDICT.fullmatch(text)):
        shown = printable(text.strip(), 30)
        raise TagError(f"{shown!r} is no verdict; write it as in REPEAT[until=L0] or TICK[ask=L0]")
    if int(match[1]) >= MAX_OBSERVABLES:
        raise TagError(f"a circuit may have {MAX_OBSERVABLES:,} observables; use fewer")
    return int(match[1])


class _Expression:
    """Reads a condition by recursive descent."""

    def __init__(self, text: str) -> None:
        self._left: list[str] = ["", *reversed(_TOKEN.findall(text))]
        if len(self._left) - 1 > MAX_CONDITION_TOKENS:
            raise TagError(
                f"a condition may have {MAX_CONDITION_TOKENS:,} names and signs; shorten it"
            )
        self.terms = tuple(self._operation(0, 0))
        if self._left[-1]:
            self._refuse("&, ^ or |")

    def _refuse(self, wanted: str) -> NoReturn:
        got = repr(printable(self._left[-1], 30)) if self._left[-1] else "its end"
        raise TagError(
            f"the condition has {got} where it needs {wanted}; write it as in X[if=L0&!(a^b)]"
        )

    def _takes(self, token: str) -> bool:
        return self._left[-1] == token and bool(self._left.pop())

    def _operation(self, level: int, depth: int) -> Iterator[int | str]:
        if level == len(_OPERATORS):
            yield from self._operand(depth)
            return
        sign, term = _OPERATORS[level]
        yield from self._operation(level + 1, depth)
        while self._takes(sign):
            yield from (*self._operation(level + 1, depth), term)

    def _operand(self, depth: int) -> Iterator[int | str]:
        is_negated = False
        while self._takes("!"):
            is_negated = not is_negated
        if self._takes("("):
            if depth >= MAX_PARENTHESES:
                raise TagError(f"parentheses may nest {MAX_PARENTHESES} deep; flatten them")
            yield from self._operation(0, depth + 1)
            if not self._takes(")"):
                self._refuse("a )")
        elif re.fullmatch(r"L\d+", self._left[-1], re.ASCII):
            yield _verdict(self._left.pop())
        elif _NAME.fullmatch(self._left[-1]):
            yield self._left.pop()
        else:
            self._refuse("a verdict such as L0, or a bit's lower-case name")
        if is_negated:
            yield NOT


def read_delay(text: str) -> float | None:
    """Returns the nanoseconds that a tag's value stands for, or None if it is no valid delay."""
    found = _DELAY.fullmatch(text)
    ns = float(found[1]) * _NS_PER_UNIT[found[2]] if found else 0
    return ns if 0 < ns <= MAX_DELAY_NS else None
