"""The tags that make a circuit a program: conditions, waits, retries and post-selection."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from emulator.common.text import printable
from protocol.wire.message import DECODED_WORDS

# In a condition's terms. Any other term is the number of an observable.
NOT, AND, XOR, OR = -1, -2, -3, -4
MAX_CONDITION_TOKENS, MAX_PARENTHESES = 2000, 64

_OPERATORS = (("|", OR), ("^", XOR), ("&", AND))  # from the loosest, as in C
_KEYED = re.compile(r"\s*(if|until|ask)\s*([=:])(.*)", re.I | re.S)
_VERDICT = re.compile(r"\s*L(\d{1,9})\s*", re.ASCII)
_TOKEN = re.compile(r"L\d+|\S", re.ASCII)
_FORMS = "X[if=L0^L1] or REPEAT[if=!L0], REPEAT[until=L0,L1], or TICK[ask=L0]"


class TagError(ValueError):
    """A tag is one of ours, and is not well formed. The text says how, with the remedy."""


@dataclass
class Tag:
    """What a tag says. Its items stand between commas, and `others` are those that are not ours."""

    condition: tuple[int, ...] = ()  # its terms, with each operator after its operands
    until: tuple[int, ...] = ()
    ask: tuple[int, ...] = ()
    has_flag: bool = False
    others: list[str] = field(default_factory=list)


def read_tag(text: str, flag: str, keys: tuple[str, ...]) -> Tag:
    """`flag` is the one word with a meaning on this instruction, and `keys` may have values."""
    tag, values, last = Tag(), dict[str, list[str]](), ""
    if flag == "T":  # tsim writes a T gate that has the tag `label` as S[T:label]
        text = re.sub(r"(^|,)\s*T:", r"\1T,", text).removesuffix(",")
    for item in text.split(",") if text else ():
        if keyed := _KEYED.fullmatch(item):
            last = keyed[1]
            if last not in keys or keyed[2] != "=":
                raise TagError(f"the tag must be as in {_FORMS}")
            if last in values:
                raise TagError(f"the tag has {last}= twice; give it once")
            values[last] = [keyed[3]]
        elif flag and item.strip() == flag:
            tag.has_flag, last = True, ""
        elif last in ("until", "ask") or (last and _VERDICT.fullmatch(item)):
            values[last].append(item)
        else:
            tag.others.append(item)
    if "if" in values:
        tag.condition = _Expression(",".join(values["if"])).terms
    tag.until, tag.ask = (
        tuple(dict.fromkeys(map(_verdict, values.get(key, ())))) for key in ("until", "ask")
    )
    return tag


def _verdict(text: str) -> int:
    if not (match := _VERDICT.fullmatch(text)):
        raise TagError(f"{printable(text.strip(), 30)!r} is no verdict; write it as in {_FORMS}")
    if int(match[1]) >= DECODED_WORDS:
        raise TagError(f"a tag may name the observables below L{DECODED_WORDS}; use fewer")
    return int(match[1])


class _Expression:
    """Reads a condition by recursive descent."""

    def __init__(self, text: str) -> None:
        self._left: list[str] = ["", *reversed(_TOKEN.findall(text))]
        if len(self._left) - 1 > MAX_CONDITION_TOKENS:
            raise TagError(
                f"a condition may have {MAX_CONDITION_TOKENS:,} verdicts and signs; shorten it"
            )
        self.terms = tuple(self._operation(0, 0))
        if self._left[-1]:
            self._refuse("&, ^ or |")

    def _refuse(self, wanted: str) -> NoReturn:
        got = repr(printable(self._left[-1], 30)) if self._left[-1] else "its end"
        raise TagError(
            f"the condition has {got} where it needs {wanted}; write it as in X[if=L0&!(L1^L2)]"
        )

    def _takes(self, token: str) -> bool:
        return self._left[-1] == token and bool(self._left.pop())

    def _operation(self, level: int, depth: int) -> Iterator[int]:
        if level == len(_OPERATORS):
            yield from self._operand(depth)
            return
        sign, term = _OPERATORS[level]
        yield from self._operation(level + 1, depth)
        while self._takes(sign):
            yield from (*self._operation(level + 1, depth), term)

    def _operand(self, depth: int) -> Iterator[int]:
        is_negated = False
        while self._takes("!"):
            is_negated = not is_negated
        if self._takes("("):
            if depth >= MAX_PARENTHESES:
                raise TagError(f"parentheses may nest {MAX_PARENTHESES} deep; flatten them")
            yield from self._operation(0, depth + 1)
            if not self._takes(")"):
                self._refuse("a )")
        elif len(self._left[-1]) > 1:
            yield _verdict(self._left.pop())
        else:
            self._refuse("a verdict such as L0")
        yield from [NOT] * is_negated
