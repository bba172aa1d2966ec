"""The one error that this package raises."""


class ProtocolError(ValueError):
    """Bytes that break the wire or file format. The text says where, and what was required."""
