"""Serves any of our decoders through NVIDIA's three decoder calls."""

from collections.abc import Callable, Iterable

import numpy as np

from emulator.common.bits import pack_bits
from emulator.common.errors import RunError
from emulator.decoding.plan import DecodingPlan, Predictor
from emulator.decoding.raw_results import Bits, RecordMap
from protocol import cudaq
from protocol.cudaq import CallResponse, CallStatus, DecoderCall
from protocol.errors import ProtocolError


class CudaqDecoder:
    """Answers the calls to one decoder. As in NVIDIA's server, all clients share its state.

    It decodes whenever a whole shot's results have come, and adds the flips to its corrections.
    """

    def __init__(
        self,
        decoder_id: int,
        plan: DecodingPlan,
        record: RecordMap,
        predictor: Predictor,
        log: Callable[[str], None],
    ) -> None:
        self._decoder_id, self._plan, self._record = decoder_id, plan, record
        self._predictor, self._log = predictor, log
        self._results = np.zeros((1, record.results), np.uint8)
        self._reset()

    def feed_datagram(self, data: bytes) -> Iterable[bytes]:
        try:
            call = DecoderCall.unpack(data)
        except ProtocolError:  # it has no request id to which a reply could refer
            return []
        status, result = self._answer(call)
        return [CallResponse(status, result, call.request_id, call.time).pack()]

    def _answer(self, call: DecoderCall) -> tuple[CallStatus, bytes]:
        is_known = call.magic == cudaq.CALL_MAGIC and call.function in cudaq.FUNCTION_NAMES
        if not is_known or len(call.payload) < cudaq.DECODER_ID.size:
            return CallStatus.BAD_REQUEST, b""
        if cudaq.DECODER_ID.unpack_from(call.payload) != (self._decoder_id,):
            return CallStatus.INVALID_DECODER, b""
        payload = b"" if call.is_truncated else call.payload  # so that it is refused as too short
        if call.function == cudaq.ENQUEUE_SYNDROMES:
            return self._enqueue(payload), b""
        if call.function == cudaq.GET_CORRECTIONS and len(payload) >= cudaq.GET.size:
            return self._get(*cudaq.GET.unpack_from(payload)[1:])
        if call.function == cudaq.RESET_DECODER and payload:
            self._reset()
            return CallStatus.OK, b""
        return CallStatus.BAD_REQUEST, b""

    def _reset(self) -> None:
        self._count, self._is_ready, self._has_failed = 0, False, False
        self._corrections = np.zeros((1, self._plan.observables), np.uint8)

    def _fail(self, cause: str) -> None:
        if not self._has_failed:
            self._log(f"The decoder has failed until its next reset: {cause}")
        self._has_failed = True

    def _enqueue(self, payload: bytes) -> CallStatus:
        if len(payload) < cudaq.ENQUEUE.size:
            self._fail("enqueue_syndromes was cut short")
            return CallStatus.BAD_REQUEST
        _, _, mapping, count = cudaq.ENQUEUE.unpack_from(payload)
        packed = np.frombuffer(payload, np.uint8)[cudaq.ENQUEUE.size :]
        if mapping or not 0 < count <= min(cudaq.MAX_BITS, 8 * len(packed)):
            self._fail(
                f"enqueue_syndromes had the mapping {mapping}, and {len(packed)} bytes for "
                f"{count} bits"
            )
            return CallStatus.BAD_REQUEST
        if not self._has_failed:
            self._add(np.unpackbits(packed, count=count, bitorder="little"))
        return CallStatus.OK

    def _add(self, bits: Bits) -> None:
        end, whole = self._count + len(bits), self._record.results
        if end > whole:
            return self._fail(f"a shot of the circuit has {whole:,} results, and {end:,} have come")
        self._results[0, self._count : end] = bits
        self._count, self._is_ready = end % whole, end == whole
        if self._is_ready:
            self._decode()

    def _decode(self) -> None:
        events = pack_bits(self._record.events(self._results))
        try:
            prediction = self._predictor.begin(1)(self._plan.histories(0, events, []))
        except RunError as error:
            return self._fail(str(error))
        if prediction.unexplained[0] or prediction.discarded[0]:
            return self._fail("it has given the shot up, or found no errors that explain it")
        self._corrections ^= prediction.flips

    def _get(self, count: int, clears: int) -> tuple[CallStatus, bytes]:
        if self._has_failed and count > 0:
            return CallStatus.INTERNAL_ERROR, b""
        if count != self._plan.observables:
            return CallStatus.BAD_REQUEST, b""
        if not self._is_ready:
            return CallStatus.NOT_READY, b""
        result = pack_bits(self._corrections).tobytes()
        if clears:
            self._corrections[:], self._is_ready = 0, False
        return CallStatus.OK, result
