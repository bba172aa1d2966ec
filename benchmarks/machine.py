"""A machine of 10 and of 100 patches, beside Stim and PyMatching on as many detectors.

python benchmarks/machine.py

Each side has one core. The machines are ten layers deep at distance 5, with a worker for each
patch. The peer samples and decodes a memory circuit of the same distance and noise, once for each
patch and shot. Its rounds are chosen so that it has as many detectors in all.
"""

import gc
import resource
import tempfile
import time
from pathlib import Path

import pymatching
from measure import heading, seconds

import qecloop

SHOTS, DISTANCE, LAYERS = 1000, 5, 10
CHECKS = DISTANCE**2 - 1


def ours(patches: int, folder: str) -> tuple[float, float, float]:
    """Returns the seconds of the whole call and of its run alone, and a shot's mean detectors."""
    circuit = qecloop.generate("machine", patches=patches, steps=LAYERS, distance=DISTANCE)
    circuit.to_file(path := Path(folder, "machine.stim"))
    with qecloop.Rack(backend="local", settings={"decoder.workers": patches}) as rack:
        started = time.perf_counter()
        result = rack.circuit(path, shots=SHOTS, seed=1)
        whole = time.perf_counter() - started
    further_rounds = sum((block["rounds"] or 1) - 1 for block in (*result.waits, *result.idles))
    return whole, result.seconds, circuit.num_detectors + CHECKS * further_rounds


def theirs(patches: int, detectors: float) -> float:
    rounds = round(detectors / patches / CHECKS)
    circuit = qecloop.generate("memory", distance=DISTANCE, rounds=rounds)

    def work() -> None:
        matching = pymatching.Matching(circuit.detector_error_model(decompose_errors=True))
        sampler = circuit.compile_detector_sampler()
        for _ in range(patches):
            events, _ = sampler.sample(SHOTS, separate_observables=True, bit_packed=True)
            matching.decode_batch(events, bit_packed_shots=True)

    return seconds(work)


def main() -> None:
    heading()
    gc.set_threshold(50_000)  # as the command does
    wholes = []
    with tempfile.TemporaryDirectory() as folder:
        ours(1, folder)  # which imports all, and loads the kernels
        for patches in (10, 100):
            whole, run, detectors = ours(patches, folder)
            peer, peak = theirs(patches, detectors), resource.getrusage(resource.RUSAGE_SELF)
            wholes.append(whole)
            print(
                f"{patches} patches, {detectors:,.0f} detectors: {whole:.1f} s, of which the run "
                f"{run:.1f} s; Stim and PyMatching {peer:.1f} s; ours over theirs "
                f"{whole / peer:.1f}, and for the run {run / peer:.1f}; "
                f"peak {peak.ru_maxrss / 1e6:.1f} GB",
                flush=True,
            )
    print(f"100 patches take {wholes[1] / wholes[0]:.1f} times as long as 10")


if __name__ == "__main__":
    main()
