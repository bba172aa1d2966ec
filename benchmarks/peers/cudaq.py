"""A plain server of NVIDIA's three decoder calls, with Stim and PyMatching, and none of our code.

python benchmarks/peers/cudaq.py CIRCUIT PORT
"""

import socket
import struct
import sys

import numpy as np
import pymatching
import stim

OK, INVALID_DECODER, BAD_REQUEST, INTERNAL_ERROR, NOT_READY = range(5)


class Decoder:
    def __init__(self, circuit):
        self.circuit, self.converter = circuit, circuit.compile_m2d_converter()
        model = circuit.detector_error_model(decompose_errors=True)
        self.matching = pymatching.Matching.from_detector_error_model(model)
        self.queue, self.is_ready, self.has_failed = [], False, False
        self.corrections = np.zeros(circuit.num_observables, np.uint8)

    def reply(self, datagram):
        magic, function, length, number, time = struct.unpack_from("<IIIIQ", datagram)
        payload = datagram[24 : 24 + length]
        calls = {0x977A59CF: self.reset, 0x7ED8BE82: self.enqueue, 0x882D5BA1: self.get}
        if magic != 0x43555152 or len(payload) < 8 or function not in calls:
            status, result = BAD_REQUEST, b""
        elif int.from_bytes(payload[:8], "little") != 0:
            status, result = INVALID_DECODER, b""
        else:
            status, result = calls[function](payload)
        return struct.pack("<IiIIQ", 0x43555153, status, len(result), number, time) + result

    def reset(self, payload):
        self.queue = []
        self.is_ready = False
        self.has_failed = False
        self.corrections[:] = 0
        return OK, b""

    def enqueue(self, payload):
        mapping, count = struct.unpack_from("<QQ", payload, 16) if len(payload) >= 32 else (0, 0)
        if mapping != 0 or count == 0 or len(payload) < 32 + (count + 7) // 8:
            self.has_failed = True
            return BAD_REQUEST, b""
        packed = np.frombuffer(payload[32:], np.uint8)
        self.queue += np.unpackbits(packed, bitorder="little")[:count].tolist()
        if len(self.queue) > self.circuit.num_measurements:
            self.has_failed = True
        elif len(self.queue) == self.circuit.num_measurements:
            results = np.array([self.queue], bool)
            events = self.converter.convert(measurements=results, append_observables=False)
            self.corrections ^= self.matching.decode(events[0])
            self.queue, self.is_ready = [], True
        return OK, b""

    def get(self, payload):
        if len(payload) < 17:
            return BAD_REQUEST, b""
        count, clears = struct.unpack_from("<qB", payload, 8)
        if count != len(self.corrections):
            return BAD_REQUEST, b""
        if self.has_failed:
            return INTERNAL_ERROR, b""
        if not self.is_ready:
            return NOT_READY, b""
        result = np.packbits(self.corrections, bitorder="little").tobytes()
        if clears != 0:
            self.corrections.fill(0)
        return OK, result


if __name__ == "__main__":
    decoder = Decoder(stim.Circuit.from_file(sys.argv[1]))
    with socket.socket(type=socket.SOCK_DGRAM) as wire:
        wire.bind(("127.0.0.1", int(sys.argv[2])))
        print(f"Serving the decoder on cudaq:127.0.0.1:{wire.getsockname()[1]}", flush=True)
        while True:
            datagram, client = wire.recvfrom(65536)
            if len(datagram) >= 24:
                wire.sendto(decoder.reply(datagram), client)
