"""Boards for the tests: ours on any transport, and small ones that misbehave."""

import contextlib
import socket
import struct
import threading

from tests.support import COMMAND, started

REQUEST, SPENT = 0xD300_0000, 0xD400_0000


def served(*arguments):
    return started(*COMMAND, "serve", *map(str, arguments))


@contextlib.contextmanager
def board(reply, udp=False):
    """`reply` gets a shot's messages and the count of requests so far, and gives bytes, or None."""
    listener = socket.socket(type=socket.SOCK_DGRAM if udp else socket.SOCK_STREAM)
    listener.bind(("127.0.0.1", 0))
    asked = []

    def answers(data, shot):
        for message in struct.iter_unpack(">II", data):
            shot[:] = [*(shot if message[0] != 0xD000_0000 else []), message]
            if message[0] == REQUEST:
                asked.append(1)
                yield reply(shot, len(asked))

    def on_tcp():
        while True:
            with listener.accept()[0] as link, link.makefile("rb") as stream:
                shot, said = [], b""
                with contextlib.suppress(ConnectionError):
                    while said is not None and len(data := stream.read(8)) == 8:
                        for said in answers(data, shot):
                            link.sendall(said or b"")

    def on_udp():
        shot = []
        while (received := listener.recvfrom(1 << 16))[0]:
            for said in answers(received[0], shot):
                for datagram in said:
                    listener.sendto(datagram, received[1])

    def serve():
        with contextlib.suppress(OSError):
            on_udp() if udp else on_tcp()

    with listener:
        udp or listener.listen()
        threading.Thread(target=serve, daemon=True).start()
        yield f"raw:{'udp:' * udp}127.0.0.1:{listener.getsockname()[1]}"
        with contextlib.suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)


def messages(*pairs):
    return b"".join(struct.pack(">II", *each) for each in pairs)
