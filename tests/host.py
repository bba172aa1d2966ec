"""A host for the modules' Ethernet protocol, sharing no code with qecloop or the driver."""

import contextlib
import socket
import struct
from pathlib import Path

REGISTERS, CONTROL = 0x44A00000, 9
SOURCES = {"external": 0, "internal": 1, "software": 2, "system": 3}
NAMES = ["TDM", *(f"APS{n}" for n in range(1, 10))]


def words(*values):
    return struct.pack(f">{len(values)}I", *values)


def discover(target, own="127.0.0.1", port=47951):
    found = set()
    with socket.socket(type=socket.SOCK_DGRAM) as udp, contextlib.suppress(TimeoutError):
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.bind((own, port))
        udp.settimeout(0.5)
        udp.sendto(b"\1", (target, 47951))
        while True:
            text, (address, source) = udp.recvfrom(100)
            if (text, source) == (b"I am an APS2", 47951):
                found.add(address)
    return found


class Host:
    def __init__(self, address):
        self.link = socket.create_connection((address, 47950), 10)
        self.link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.is_tdm = bool(self.ask(0x37000000, 0)[1] >> 24)

    def ask(self, *request):
        """One receive, as the vendor's driver makes: a reply in pieces would come back short."""
        self.link.sendall(words(*request))
        raw = self.link.recv(1 << 16)
        return struct.unpack(f">{len(raw) // 4}I", raw)

    def write(self, address, values):
        for at in range(0, len(values), 0xFFFC):
            piece, place = values[at : at + 0xFFFC], address + 4 * at
            assert self.ask(0x81000000 + len(piece), place, *piece) == (
                0x81810000 + len(piece),
                place,
            )

    def read(self, address, count=1):
        command, place, *values = self.ask(0x11000000 + count, address)
        assert (command, place, len(values)) == (0x11000000 + count, address, count)
        return values

    def get(self, register):
        return self.read(REGISTERS + 4 * register)[0]

    def set(self, register, value):
        self.write(REGISTERS + 4 * register, [value])

    def load(self, path):
        raw = Path(path).read_bytes()
        channels, count = struct.unpack_from("<HQ", raw, 12)
        code = struct.unpack_from(f"<{2 * count}I", raw, 22)
        self.write(0x20000000, [*code, *[0xFFFFFFFF] * (-len(code) % 4)])
        at = 22 + 8 * count
        for channel in range(channels):
            (count,) = struct.unpack_from("<Q", raw, at)
            pairs = [
                pair & 0x3FFF3FFF for pair in struct.unpack_from(f"<{count // 2}I", raw, at + 8)
            ]
            self.write(0x10000000 * channel, pairs + [0xFFFFFFFF] * (-len(pairs) % 4))
            self.set(32 + channel, count)
            at += 8 + 2 * count

    def scale(self, a, b):
        self.write(REGISTERS + 4 * 26, [int(8192 * a) << 16, int(8192 * b)])

    def source(self, name, interval_s=None):
        self.set(CONTROL, self.get(CONTROL) & ~6 | SOURCES[name] << 1)
        if interval_s:
            self.set(12, round(interval_s * (100e6 if self.is_tdm else 300e6)))

    def run(self):
        self.set(CONTROL, self.get(CONTROL) | 0x11)

    def stop(self):
        self.set(CONTROL, self.get(CONTROL) & ~0x11)

    def trigger(self, count=1):
        control = self.get(CONTROL)
        for _ in range(count):
            self.set(CONTROL, control := control ^ 8)


@contextlib.contextmanager
def lab(base):
    stem, _, last = base.rpartition(".")
    hosts = {name: Host(f"{stem}.{int(last) + n}") for n, name in enumerate(NAMES)}
    try:
        yield hosts
    finally:
        for host in hosts.values():
            host.link.close()


@contextlib.contextmanager
def running(hosts, folder, source="software", interval_s=None):
    """Uploads a program and starts its modules, the master last, as Auspex does."""
    files = {path.stem.rpartition("-")[2]: path for path in Path(folder).glob("*.aps2")}
    used = [hosts[name] for name in files if name != "TDM"]
    for name, path in files.items():
        hosts[name].load(path)
    for host in used:
        host.source("system")
    hosts["TDM"].source(source, interval_s)
    for host in (*used, hosts["TDM"]):
        host.run()
    yield hosts["TDM"]
    for host in (*used, hosts["TDM"]):
        host.stop()
