"""Reads the plain values out of a pickle without unpickling it: nothing is imported or called."""

import pickletools
import struct
from dataclasses import dataclass
from typing import Any

MAX_BYTES = 64 << 10
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_LITERALS = ("INT", "LONG", "FLOAT", "STRING", "UNICODE", "BYTES", "BYTEARRAY")
_NUMPY_SCALARS = {"f8": "d", "f4": "f", "f2": "e", "i8": "q", "i4": "i", "i2": "h", "i1": "b"}


@dataclass(eq=False)
class Inert:
    """Stands for a class, function or instance, by its bare name and its call's arguments."""

    name: str
    arguments: tuple[Any, ...] = ()
    state: Any = None


def read_plain_dict(raw: bytes) -> dict[str, Any]:
    """Returns a pickled dictionary's numbers and text. A function becomes its name.

    Raises ValueError if the bytes hold no dictionary.
    """
    if len(raw) > MAX_BYTES:
        raise ValueError(f"it may take {MAX_BYTES >> 10} KiB, and takes {len(raw) >> 10}")
    try:
        value = _Walker().walk(raw)
        return {key: _plain(entry) for key, entry in value.items()}
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError, struct.error):
        raise ValueError("it is not a pickled dictionary") from None


def _plain(value: Any) -> Any:
    if not isinstance(value, Inert):
        return value
    if value.name == "encode" and value.arguments:  # how old protocols spell bytes
        return value.arguments[0].encode("latin-1")
    if value.name == "scalar" and value.arguments[0].arguments[0] in _NUMPY_SCALARS:
        kind, data = value.arguments
        layout = (">" if kind.state[1] == ">" else "<") + _NUMPY_SCALARS[kind.arguments[0]]
        return struct.unpack(layout, data if isinstance(data, bytes) else _plain(data))[0]
    return value if value.arguments else value.name


class _Walker:
    """Follows pickle's stack machine, building only dictionaries, lists and inert names."""

    def __init__(self) -> None:
        self._stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: dict[int, Any] = {}

    def walk(self, raw: bytes) -> Any:
        for opcode, argument, _ in pickletools.genops(raw):
            taken = self._take(opcode) if "PUT" not in opcode.name else []
            self._stack += self._apply(opcode.name, argument, taken)
            if opcode.name == "STOP":
                return taken[0]

    def _take(self, opcode: pickletools.OpcodeInfo) -> list[Any]:
        before = opcode.stack_before
        start = len(self._stack) - len(before)
        if pickletools.markobject in before:
            start = self._marks.pop() - before.index(pickletools.markobject)
        if start < 0:
            raise IndexError
        taken, self._stack[start:] = self._stack[start:], []
        return taken

    def _apply(self, name: str, argument: Any, taken: list[Any]) -> list[Any]:
        """Returns what the opcode pushes, given what it popped."""
        if name == "MARK":
            self._marks.append(len(self._stack))
        elif "PUT" in name:
            self._memo[argument] = self._stack[-1]
        elif name == "MEMOIZE":
            self._memo[len(self._memo)] = taken[0]
            return taken
        elif "GET" in name:
            return [self._memo[argument]]
        elif name in _CONSTANTS:
            return [_CONSTANTS[name]]
        elif any(kind in name for kind in _LITERALS):
            return [argument]
        elif name not in ("PROTO", "FRAME", "STOP", "POP", "POP_MARK"):
            return [_build(name, argument, taken)]
        return []


def _build(name: str, argument: Any, taken: list[Any]) -> Any:
    if name in ("EMPTY_DICT", "DICT", "SETITEM", "SETITEMS"):
        target = taken.pop(0) if name.startswith("SET") else {}
        if isinstance(target, dict):
            pairs = zip(taken[::2], taken[1::2], strict=True)
            target.update((key, value) for key, value in pairs if isinstance(key, str))
        return target
    if name.startswith("TUPLE"):
        return tuple(taken)
    if name.endswith("GLOBAL"):
        return Inert(str(taken[1] if taken and isinstance(taken[1], str) else argument).split()[-1])
    if name in ("NEWOBJ", "REDUCE"):
        return {} if taken[0].name.endswith(("Dict", "dict")) else Inert(taken[0].name, taken[1])
    if name == "BUILD":
        target, state = taken
        if isinstance(target, dict) and isinstance(state, dict):
            target.update(state)  # bbndb's MutableDict keeps its items as its state
        elif isinstance(target, Inert):
            target.state = state
        return target
    return Inert("a collection", (None,))
