"""The row of speed.py for --round-us: the pace that we hold, and a board that cannot hold it."""

import multiprocessing
import socket
import time
from multiprocessing.synchronize import Event

import qecloop

_ROUND, _REQUEST, _ROUNDS = 0xD2, 0xD3, 100


def _board(server: socket.socket, round_s: float, ready: Event) -> None:
    """Takes so long for each round, and then replies. It predicts no flip."""
    ready.set()
    while True:
        with server.accept()[0] as link, link.makefile("rb") as messages:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while message := messages.read(8):
                if message[0] == _ROUND:
                    end = time.perf_counter() + round_s
                    while time.perf_counter() < end:
                        pass
                if message[0] in (_ROUND, _REQUEST):
                    link.sendall(message[:4] + bytes(4))


def _paced(round_us: int, board_us: int) -> qecloop.CircuitResult:
    with socket.create_server(("127.0.0.1", 0)) as server:
        ready = multiprocessing.Event()
        board = multiprocessing.Process(target=_board, args=(server, board_us / 1e6, ready))
        board.start()
        ready.wait(60)
        external = {"decoder": f"raw:127.0.0.1:{server.getsockname()[1]}"}
        try:
            with qecloop.Rack(backend="local", external=external, round_us=round_us) as rack:
                return rack.circuit(qecloop.generate("memory", rounds=_ROUNDS), shots=20)
        finally:
            board.kill()


def paces(_: qecloop.Rack) -> None:
    for round_us in (1000, 300, 100, 30):
        pacing = _paced(round_us, 0).pacing
        print(
            f"a round every {round_us} us: {pacing['interval_us']['p50']:.1f} us at the median, "
            f"and {pacing['late'] / pacing['rounds']:.1%} late"
        )
    slow = _paced(1000, 2000)
    print(
        f"a board at half that speed: load {slow.decoder_load:.2f}, keeps_up {slow.keeps_up}, "
        f"behind by up to {slow.backlog_rounds['max']} of {_ROUNDS} rounds"
    )
