"""The least that an engine needs: msgpack and a socket. Put your own decoder in `decode`.

python engine.py 7000 &
qecloop run dec --external engine=127.0.0.1:7000
"""

import socketserver
import sys

import msgpack


def decode(word: int, cycles: int) -> int:
    """Believes the last cycle: an ancilla whose result changed has odd parity."""
    changed = (word ^ word << 2) >> 2 * (cycles - 1) & 3
    return (0b000, 0b100, 0b001, 0b010)[changed]


class Engine(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        frames = msgpack.Unpacker()
        while data := self.request.recv(1 << 16):
            frames.feed(data)
            for frame in frames:
                kind, body = "ready", {}
                if frame["type"] == "hello":
                    kind, body = "hello", {"role": "engine", "max_batch": 1, "own_decoder": True}
                elif frame["type"] == "decode":
                    word = decode(frame["body"]["word"], frame["body"]["cycles"])
                    kind, body = "decoded", {"word": word, "latency": 6 * 40}  # 40 ns
                answer = {"v": 1, "type": kind, "from": "engine", "run": frame["run"], "body": body}
                self.request.sendall(msgpack.packb(answer))


if __name__ == "__main__":
    with socketserver.ThreadingTCPServer(("127.0.0.1", int(sys.argv[1])), Engine) as server:
        print(f"Serving the engine on 127.0.0.1:{server.server_address[1]}", flush=True)
        server.serve_forever()
