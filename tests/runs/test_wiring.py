"""A rack is its job's list of nodes and links, so it can be rewired without a change of code."""

import dataclasses

import pytest
import stim
from msgspec.structs import replace

from emulator.config.load import RackChoice
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.instruments import Instruments, RackLink, RackNode
from emulator.runs.options import Options
from emulator.runs.runner import Runner
from emulator.runs.wiring import Wiring
from tests.programs.circuits.support import generated

SHOTS = 200


def compiled(circuit, **settings):
    return CircuitProgram.of(circuit).compile(RackChoice().changed(settings))


def with_decoders(job, link_ns, job_ticks=None):
    """Returns the job with other decoders, given by name with the latency of their links."""
    own, (settings,) = job.instruments, job.decoders.values()
    rack = Instruments(
        [node for node in own.nodes if node.role != "decoder"],
        [link for link in own.links if "decoder" not in (link.sender, link.listener)],
    )
    for name, ns in link_ns.items():
        there = RackLink(name, "TDM", name, "decoder_link", ns)
        back = RackLink(f"{name} answers", name, "TDM", "verdict_link", ns)
        rack = Instruments([*rack.nodes, RackNode(name, "decoder")], [*rack.links, there, back])
    decoders = dict.fromkeys(link_ns, settings)
    for name, ticks in (job_ticks or {}).items():
        decoders[name] = replace(settings, timing=replace(settings.timing, job=ticks))
    return dataclasses.replace(job, instruments=rack, decoders=decoders)


def execute(job, backend="local"):
    with Runner(backend) as runner:
        return runner.execute(job, Options(SHOTS, seed=1))


def test_a_decoder_may_have_any_name():
    job = compiled(generated("feed-forward", error=0.01, steps=2), **{"decoder.link_ns": 300})
    usual, renamed = execute(job), execute(with_decoders(job, {"east": 300}))
    assert (renamed.digest, renamed.completed) == (usual.digest, SHOTS)
    assert renamed.messages["links"]["east answers"] == usual.messages["links"]["verdicts"]


@pytest.mark.parametrize("backend", ["local", pytest.param("ray", marks=pytest.mark.ray)])
def test_two_decoders_each_hear_the_rounds_and_answer_on_their_own_links(backend):
    job = compiled(generated("memory", error=0.01), **{"decoder.link_ns": 0})
    one, two = execute(job), execute(with_decoders(job, {"east": 0, "west": 0}), backend)
    assert (two.completed, two.logical_errors) == (SHOTS, one.logical_errors)
    assert one.logical_errors > 0
    for name in "east", "west":
        assert two.messages["links"][name] == one.messages["links"]["decoder"]
        assert two.messages["links"][f"{name} answers"]["delivered"] == SHOTS


def test_each_decoder_has_its_own_settings():
    job = with_decoders(compiled(generated("memory")), {"east": 0, "west": 0}, {"west": 600})
    loaded = Wiring(job, seed=1).plan().decoders
    assert loaded["west"].timing.job == 600 != loaded["east"].timing.job


def test_each_sequencer_is_loaded_with_its_own_program():
    job = compiled(stim.Circuit("X 0 1\nM 0 1"), **{"layout.qubits_per_sequencer": 1})
    other = compiled(stim.Circuit("X 0 1\nTICK\nH 0 1\nM 0 1")).programs["APS1"]
    job.programs["APS2"] = other
    plans = Wiring(job, seed=1).plan().instruments
    assert plans["APS2"].settings.program == other.pack() != plans["APS1"].settings.program
