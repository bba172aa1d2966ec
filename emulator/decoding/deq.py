"""Presents a server of deq's BlackBoxDecoder gRPC service as one of sinter's decoders."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import xor
from typing import Any

import grpc
import numpy as np
import sinter
import stim
from google.protobuf.message import DecodeError

from emulator.common.bits import Packed, read_bits
from emulator.common.errors import InputError, RunError
from emulator.common.text import nearest, printable
from emulator.decoding.deq_messages import MESSAGES, SERVICE
from emulator.decoding.faults import FaultModel
from emulator.decoding.graph import Edge, merged_edges
from emulator.decoding.pieces import NEARLY_CERTAIN
from emulator.decoding.watchdog import allow, unwatched

_OPTIONS = ("hyperedges", "inexact")
_CALLS_IN_FLIGHT = 32
_CHANNEL = (("grpc.enable_http_proxy", 0), ("grpc.max_send_message_length", -1))
_REMEDIES = {
    "UNAVAILABLE": "start it, or check the address",
    "UNIMPLEMENTED": "it must offer deq's BlackBoxDecoder service",
}


class DeqError(RunError):
    """The server has failed, or has refused a shot."""


class DeqDecoder(sinter.Decoder):  # type: ignore[misc]
    """Calls the server that `name` gives as deq:HOST:PORT, with any options after commas."""

    def __init__(self, name: str) -> None:
        self.name, (self.address, *self.options) = name, name.removeprefix("deq:").split(",")
        host, _, port = self.address.rpartition(":")
        if not (host and port.isascii() and port.isdecimal() and 0 < int(port[:6]) < 1 << 16):
            raise InputError(
                f"--decoder {name:.80} must be deq:HOST:PORT, as in deq:127.0.0.1:50051"
            )
        for option in {*self.options} - {*_OPTIONS}:
            raise InputError(
                f"--decoder {name:.80} has no option {option:.40}; {nearest(option, _OPTIONS)}"
            )

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "_LoadedGraph":
        return _LoadedGraph(self, dem)


def _mask(numbers: Iterable[int]) -> int:
    return reduce(xor, (1 << number for number in numbers), 0)


def _edges(dem: stim.DetectorErrorModel, keeps_faults_whole: bool) -> Iterator[Edge]:
    for fault, shift in FaultModel(dem).touching(0, dem.num_detectors):
        for group in [fault.symptoms] if keeps_faults_whole else zip(fault.symptoms):
            detectors = reduce(xor, ({d + shift} for s in group for d in s.detectors), set[int]())
            if detectors:
                flipped = _mask(k for symptom in group for k in symptom.observables)
                yield Edge(tuple(sorted(detectors)), flipped, min(fault.chance, NEARLY_CERTAIN))


class _LoadedGraph(sinter.CompiledDecoder):  # type: ignore[misc]
    """Decodes by one error model, which the server keeps. Each shot with an event is a call."""

    def __init__(self, server: DeqDecoder, dem: stim.DetectorErrorModel) -> None:
        self._server, self._detectors = server, dem.num_detectors
        self._width = -(-dem.num_observables // 8)
        with unwatched():
            self._edges = merged_edges(_edges(dem, "hyperedges" in server.options))
            graph = MESSAGES["Hypergraph"](vertex_count=self._detectors)
            for edge in self._edges:
                graph.hyperedges.add(vertices=edge.detectors, probability=edge.probability)
        self._channel = grpc.insecure_channel(server.address, _CHANNEL)
        self._decode = self._channel.unary_unary(f"{SERVICE}/DecodeLoaded")
        load = self._channel.unary_unary(f"{SERVICE}/LoadHypergraph")
        self._number = self._result(load.future(graph.SerializeToString()), "Loaded").number

    def _error(self, text: str) -> DeqError:
        return DeqError(f"the decoder {self._server.name} {text}")

    def _result(self, call: Any, kind: str) -> Any:
        try:
            answer = MESSAGES[kind].FromString(call.result())
        except DecodeError:
            raise self._error(f"sent a malformed answer; {_REMEDIES['UNIMPLEMENTED']}") from None
        except grpc.RpcError as error:
            code, details = error.code().name, printable(error.details() or "", 200)
            remedy = _REMEDIES.get(code, "see what it has printed")
            raise self._error(f"failed with {code}: {details}; {remedy}") from None
        allow(0)
        return answer

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        flips, calls = np.zeros((len(events), self._width), np.uint8), deque[tuple[int, Any]]()
        syndromes = np.packbits(read_bits(events, 0, self._detectors), axis=1)

        def finish_oldest() -> None:
            row, call = calls.popleft()
            flipped = self._flips(
                self._result(call, "Correction").hyperedges,
                int.from_bytes(events[row].tobytes(), "little"),
            )
            flips[row] = np.frombuffer(flipped.to_bytes(self._width, "little"), np.uint8)

        for row in np.flatnonzero(syndromes.any(axis=1)).tolist():
            bits = MESSAGES["Bits"](size=self._detectors, data=syndromes[row].tobytes())
            problem = MESSAGES["Problem"](hypergraph=self._number, syndrome=bits)
            calls.append((row, self._decode.future(problem.SerializeToString())))
            if len(calls) == _CALLS_IN_FLIGHT:
                finish_oldest()
        while calls:
            finish_oldest()
        return flips

    def _flips(self, chosen: list[int], events: int) -> int:
        if chosen and max(chosen) >= len(self._edges):
            raise self._error(
                f"must answer with edges below {len(self._edges):,}, got {max(chosen):,}"
            )
        edges = [self._edges[number] for number in chosen]
        if _mask(d for edge in edges for d in edge.detectors) != events and (
            "inexact" not in self._server.options
        ):
            raise self._error(
                "answered with edges that do not give the shot's detection events; start it with "
                "--decoder mwpm, or add ,inexact to its name to accept such answers"
            )
        return reduce(xor, (edge.observables for edge in edges), 0)
