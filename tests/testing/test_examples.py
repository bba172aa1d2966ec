"""The example peers, which share no code with qecloop."""

import sys

import pytest

from qecloop import Rack
from tests.support import QGL, ROOT, cli_json, needs, refused, started

EXAMPLES = ROOT / "examples"


def skipped_rules(result):
    return {case["rule"] for case in result["cases"] if case["status"] != "passed"}


@pytest.fixture(scope="module")
def javascript():
    with started("node", EXAMPLES / "processor-js" / "processor.js", "0") as address:
        yield address


@needs("node")
def test_the_javascript_processor_conforms(javascript):
    result = cli_json("conform", "processor", "--connect", javascript)
    of_wide_words = {"G1", "L4", "W2", "W4"} | {f"W{n}" for n in range(6, 20)}  # all undeclared
    assert skipped_rules(result) == {"H5", "H6", "M2", "T9"} | of_wide_words


@needs("node")
@pytest.mark.parametrize("job", ["rec", "dec", "dec-pfu", QGL / "dec", QGL / "stuck"], ids=str)
def test_the_javascript_processor_gives_our_digest(javascript, noisy, job):
    options = {"shots": 20, "seed": 1, "settings": {"faults.links.X6A.jitter_ns": 300}}
    with Rack(backend="local", external={"TDM": javascript}) as rack:
        theirs, ours = (
            (r.run if isinstance(job, str) else r.play)(job, **options) for r in (rack, noisy)
        )
    assert (theirs.digest, theirs.failures) == (ours.digest, ours.failures)


@needs("node")
def test_the_javascript_processor_withstands_stress(javascript, tmp_path):
    options = "--backend", "local", "--seed", 1, "--scenarios", 8, "--save", tmp_path
    assert cli_json("stress", *options, "--external", f"TDM={javascript}")["passed"] == 8


def test_the_smallest_engine_corrects_a_flip_in_the_last_cycle():
    with (
        started(sys.executable, EXAMPLES / "engine-python" / "engine.py", "0") as address,
        Rack(backend="local", ideal=True, external={"engine": address}) as rack,
    ):
        for qubit in ("D1", "D2", "D3"):
            assert rack.run("dec", shots=3, flips=[f"{qubit}@8"]).data == [1, 1, 1]


def test_the_starter_conforms_and_is_refused_a_run_that_it_did_not_declare():
    with started(sys.executable, EXAMPLES / "engine-python" / "engine.py", "0") as address:
        cases = cli_json("conform", "engine", "--connect", address)["cases"]
        assert {case["status"] for case in cases if case["rule"] == "E2"} == {"skipped"}
        for protocol in ("dec", "dec-offline"):
            options = "--cycles", 9, "--backend", "local", "--external", f"engine={address}"
            assert "`stream`" in refused("run", protocol, *options)
