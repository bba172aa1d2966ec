"""The times of a decoder's tier, from its table of the rack file."""

from emulator.config.schema import DecoderKeys, StrongDecoderKeys
from emulator.instruments.settings import DecoderTiming
from protocol.wire.clock import TICKS_PER_NS


def timing_of(keys: DecoderKeys | StrongDecoderKeys, measured_scale: float | None) -> DecoderTiming:
    """Returns a tier's timing in ticks. A measured time replaces the rack file's."""
    ticks_per_ns = 0 if measured_scale else TICKS_PER_NS
    return DecoderTiming(
        job=keys.job_ns * ticks_per_ns,
        round=keys.round_ns * ticks_per_ns,
        detector=keys.detector_ns * ticks_per_ns,
        event=keys.event_ns * ticks_per_ns,
        workers=keys.workers,
        measured_scale=measured_scale,
    )
