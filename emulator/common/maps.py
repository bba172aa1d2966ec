"""Converts between our typed objects and the plain maps that travel in frames."""

from typing import TypeVar

import msgspec

from protocol.wire.frames import Body

T = TypeVar("T")


def to_map(value: msgspec.Struct) -> Body:
    plain: Body = msgspec.to_builtins(value, builtin_types=(bytes,))
    return plain


def from_map(kind: type[T], plain: object) -> T:
    """Converts a map to `kind`, or raises msgspec.ValidationError, which names the key."""
    return msgspec.convert(plain, kind, builtin_types=(bytes,))
