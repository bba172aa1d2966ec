"""Boards and Verilog in the place of a decoder node."""

import re
import shutil

import pytest

import qecloop
from emulator.runtime.boards import jobs
from qecloop import InputError, Rack, RunError
from tests.programs.circuits.support import generated, run
from tests.support import ROOT

MACHINE = generated("machine", patches=4, steps=2, seed=0, error=0.002)
# With no least time for a job, a run draws its noise in the same order with a board as without.
TWO_NODES = {"decoder": {"nodes": 2, "workers": 2, "job_ns": 0, "detector_ns": 10}}


def with_board(address, shots, node="decoder.1", settings=TWO_NODES, window=(3, 3), **options):
    with Rack(backend="local", external={node: address}) as rack:
        return run(rack, MACHINE, shots, settings=settings, window=window, **options)


@pytest.fixture(scope="module")
def served():
    with qecloop.serve("decoder", MACHINE) as address:
        yield address


def test_a_served_node_decodes_as_our_own_does(noisy, served):
    ours = run(noisy, MACHINE, 150, settings=TWO_NODES, window=(3, 3), records=True)
    theirs = with_board(served, 150, records=True)
    assert (theirs.completed, theirs.duration_ns) == (150, ours.duration_ns)
    assert ours.logical_errors > 15
    assert (theirs.records["logical_error"] != ours.records["logical_error"]).sum() <= 4


def test_a_correction_that_does_not_explain_the_events_ends_the_run(served, monkeypatch):
    reply = jobs.JobSession._reply
    monkeypatch.setattr(jobs.JobSession, "_reply", lambda *given: reply(*given)[-1:])
    with pytest.raises(RunError, match=r"decoder\.1 at .* do not flip just the job's detection"):
        with_board(served, 5)


@pytest.mark.skipif(not shutil.which("iverilog"), reason="needs Icarus Verilog")
def test_a_verilog_node_decodes_and_its_clock_sets_the_waits(noisy):
    circuit = generated("machine", patches=1, steps=2, seed=1, error=0.0005)

    def result(mhz):
        module = f"verilog:{ROOT / 'examples/decoder-verilog/jobs.v'},DETECTORS=512,clock_mhz={mhz}"
        with Rack(backend="local", external={"decoder.0": module}) as rack:
            return run(rack, circuit, 30, window=(3, 3))

    fast, slow, undecoded = result(500), result(2), run(noisy, circuit, 30, decoder="none")
    assert fast.completed == slow.completed == 30
    assert fast.logical_errors < undecoded.logical_errors
    assert slow.waits[0]["ns"] > fast.waits[0]["ns"]


@pytest.mark.parametrize(
    ("address", "options", "message"),
    [
        ("raw:127.0.0.1:1", {"window": None}, "as in --window 5,5"),
        ("raw:127.0.0.1:1", {"strong_decoder": "pymatching"}, "cannot get gaps from a board"),
        ("raw:udp:127.0.0.1:1", {}, "UDP, NVIDIA's calls and --round-us cannot carry them"),
        ("raw:127.0.0.1:1", {"node": "decoder.2"}, "the rack has no decoder.2"),
        ("127.0.0.1:1", {"node": "TDM"}, "only qecloop's own processor"),
    ],
)
def test_what_cannot_take_a_part_in_tasks_is_refused(address, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        with_board(address, 1, **options)


def test_tools_that_need_one_graph_refuse_tasks():
    with pytest.raises(InputError, match="has tasks, which are decoded in jobs"):
        qecloop.graph(MACHINE)
