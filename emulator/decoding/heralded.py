"""Defines the decoder `pymatching-heralded`, which the host can name without numba."""

import sinter
import stim


class HeraldedMatching(sinter.Decoder):  # type: ignore[misc]
    """Matches on a model whose heralds are tagged detectors, and ignores their own events."""

    def load(self) -> None:
        """Loads the solver's kernels, so that no call with a time limit has to compile them."""
        from emulator.decoding.blossom.solver import load_kernels

        load_kernels()

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        from emulator.decoding.heralded_graph import HeraldedGraph

        return HeraldedGraph(dem)
