"""Defines the one error that this package raises."""


class ProtocolError(ValueError):
    """Bytes that break the wire or file format. The text says where, and what was required.

    ```py
    with pytest.raises(protocol.ProtocolError, match="must be 8 bytes"):
        protocol.Message.unpack(b"short")
    ```
    """

    def __init__(self, text: str, rule: str = "F2") -> None:
        super().__init__(text)
        self.rule = rule  # of the wire specification, where the bytes were a frame's
