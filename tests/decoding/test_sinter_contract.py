"""Whatever decoder runs under sinter runs here, with the same errors and discards."""

import sys
from pathlib import Path

import numpy as np
import pymatching
import pytest
import sinter
import stim

import qecloop
from tests.programs.circuits.support import bits, generated, run

pytestmark = pytest.mark.quick
MEMORY = generated("memory", code="repetition", distance=5, rounds=8, error=0.04)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


class Discards(sinter.Decoder, sinter.CompiledDecoder):
    """Gives up where `gives_up` says so of a row's count of events."""

    def __init__(self, gives_up, matching=None):
        self.gives_up, self.matching = gives_up, matching

    def compile_decoder_for_dem(self, *, dem):
        return Discards(self.gives_up, pymatching.Matching(dem))

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        events = bit_packed_detection_event_data
        flips = self.matching.decode_batch(
            events, bit_packed_shots=True, bit_packed_predictions=True
        )
        marks = 7 * self.gives_up(np.bitwise_count(events).sum(axis=1))
        return np.column_stack([flips, marks.astype(np.uint8)])


class OnlyFiles:
    def decode_via_files(self, **paths):
        sinter.BUILT_IN_DECODERS["pymatching"].decode_via_files(**paths)
        with open(paths["obs_predictions_b8_out_path"], "ab") as file:
            file.write(b"sinter never reads this")


@pytest.mark.parametrize("gives_up", [lambda n: n > 6, lambda n: n == 0])
def test_a_further_byte_discards_its_shot(noisy, gives_up):
    every = run(noisy, MEMORY, records=True)
    is_kept = ~gives_up(bits(every, "detections").sum(axis=1))
    result = run(noisy, MEMORY, decoder=Discards(gives_up), sinter="stats.csv")
    (row,) = sinter.read_stats_from_csv_files("stats.csv")
    wanted = (~is_kept).sum(), every.records["logical_error"][is_kept].sum()
    assert (result.discarded, result.logical_errors) == (row.discards, row.errors) == wanted
    assert wanted[0] > 0 == result.failed


def test_any_window_can_discard_its_shot(noisy):
    result = run(noisy, MEMORY, decoder=Discards(lambda n: n > 0), window=(2, 2), records=True)
    assert (result.records["completed"] == ~bits(result, "detections").any(axis=1)).all()
    assert result.discarded == run(noisy, MEMORY, decoder="perfectionist").discarded > 1000


@pytest.mark.parametrize("window", [None, (3, 2)])
def test_a_decoder_with_only_files_works(noisy, window):
    assert (
        run(noisy, MEMORY, 300, decoder=OnlyFiles(), window=window).digest
        == run(noisy, MEMORY, 300, decoder=Discards(lambda n: n < 0), window=window).digest
    )


@pytest.mark.parametrize("error", [AttributeError, ValueError, ImportError])
def test_a_decoders_own_mistake_is_shown(noisy, error):
    class Mistaken(OnlyFiles):
        def compile_decoder_for_dem(self, *, dem):
            raise error("my typo")

    def gives_up(_):
        raise error("my typo")

    for decoder in Mistaken(), Discards(gives_up):
        with pytest.raises(qecloop.RunError, match=f"{error.__name__}: my typo"):
            run(noisy, MEMORY, decoder=decoder)


def test_a_dictionary_of_decoders_is_chosen_from(noisy):
    Path("mine.py").write_text(
        "from sinter import BUILT_IN_DECODERS as known\n"
        "def one(): return {'a': known['vacuous']}\n"
        "def two(): return {'a': known['vacuous'], 'b:1': known['pymatching']}\n"
    )
    for name, like in ("mine:one", "none"), ("mine:two:a", "none"), ("mine:two:b:1", "pymatching"):
        assert run(noisy, MEMORY, decoder=name).digest == run(noisy, MEMORY, decoder=like).digest
    with pytest.raises(qecloop.InputError, match="mine:two:KEY; choose from a, b:1"):
        run(noisy, MEMORY, decoder="mine:two")


def test_a_fault_with_many_symptoms_reaches_the_decoder_whole(noisy):
    class Keeps(sinter.Decoder):
        def compile_decoder_for_dem(self, *, dem):
            self.dem = dem
            return sinter.BUILT_IN_DECODERS["vacuous"].compile_decoder_for_dem(dem=dem)

    text = (
        "DEPOLARIZE1(0.1) 0\nREPEAT 20 {\nM 0\nDETECTOR rec[-1]\n}\nOBSERVABLE_INCLUDE(0) rec[-1]"
    )
    run(noisy, text, decoder=(keeps := Keeps()))
    assert keeps.dem == stim.Circuit(text).detector_error_model()
    with pytest.raises(qecloop.InputError, match="line 1: matching cannot decode"):
        run(noisy, text)
