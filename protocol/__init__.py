"""Defines the rack's bytes: messages, frames, instructions and sequence files. It does no I/O."""

from protocol.errors import ProtocolError
from protocol.wire.message import Message

__all__ = ["Message", "ProtocolError"]
