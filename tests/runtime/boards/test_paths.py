"""Boards are told the path that a shot has played, and outside processors follow every program."""

import json
import struct

import numpy as np
import pymatching
import pytest
import stim

import qecloop
from emulator.runtime.peers.server import Server
from emulator.runtime.peers.session import Session
from qecloop import InputError, Rack, RunError
from tests.programs.circuits.support import NO_DECAY, generated, run
from tests.programs.circuits.test_decisions import prepared_until_quiet
from tests.runtime.boards.support import REQUEST, board, messages, served
from tests.support import needs

EVENTS, ROUND, VERDICT, SECTION = 0xD1, 0xD2, 0xD5, 0xD6
NUMBERED = 0x8000_0000

# The fault on qubit 1 flips L1 only where the gate is played.
GATE = """
{first} 0
TICK
M 0
OBSERVABLE_INCLUDE(0) rec[-1]
TICK
X_ERROR(0.1) 1
CX[if=L0] 1 2
TICK
M 1 2
DETECTOR rec[-2]
OBSERVABLE_INCLUDE(1) rec[-1]
"""
ALWAYS, BY_A_COIN = (stim.Circuit(GATE.format(first=gate)) for gate in ("X", "H"))
WAIT = "REPEAT[until=L{}] 1 {{\nX_ERROR(0.02) 5\nMR 5\nDETECTOR rec[-1]\n}}\n"
TWO_WAITS = stim.Circuit(
    "X_ERROR(0.1) 0 1\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-2]\n"
    "OBSERVABLE_INCLUDE(1) rec[-1]\nTICK[ask=L0]\nTICK[ask=L1]\n" + WAIT.format(0) + WAIT.format(1)
)
PROGRAMS = {
    "a conditional gate": lambda: BY_A_COIN,
    "two waits in a row": lambda: TWO_WAITS,
    "retries and blocks": lambda: stim.Circuit(prepared_until_quiet(error=0.01, attempts=2)),
    "lattice surgery": lambda: generated("lattice-surgery", error=0.003),
    "34 observables": lambda: generated("feed-forward", code="repetition", rounds=1, steps=33),
    "T gates": lambda: generated("teleport-t", error=0.003, steps=2),
}


def behind(name, address, circuit, shots=40, **options):
    with Rack(backend="local", external={name: address}) as rack:
        return run(rack, circuit, shots, **options)


@pytest.mark.parametrize("name", PROGRAMS)
def test_our_parts_behind_sockets_give_the_records_of_the_process(noisy, name):
    circuit = PROGRAMS[name]()
    own = run(noisy, circuit, 30, records=True)
    assert own.completed
    with qecloop.serve("decoder", circuit) as address:
        np.testing.assert_equal(
            dict(behind("decoder", address, circuit, 30, records=True).records), dict(own.records)
        )
    with qecloop.serve("processor") as address:
        theirs = behind("TDM", address, circuit, 30)
    assert (theirs.digest, theirs.discarded) == (own.digest, own.discarded)


def test_a_path_is_repeated_on_udp(noisy, tmp_path):
    ALWAYS.to_file(file := tmp_path / "gate.stim")
    with served("decoder", file, "--listen", "raw:udp:127.0.0.1:0") as address:
        assert behind("decoder", address, ALWAYS).digest == run(noisy, ALWAYS, 40).digest


def test_a_board_gives_gaps_or_is_told_to(noisy):
    circuit, gaps = generated("memory", error=0.01), {"decoder.min_gap_db": 10}
    own = run(noisy, circuit, 200, settings=gaps, records=True)
    with qecloop.serve("decoder", circuit, settings=gaps) as address:
        theirs = behind("decoder", address, circuit, 200, settings=gaps, records=True)
        assert behind("decoder", address, circuit).digest == run(noisy, circuit, 40).digest
    assert theirs.discarded == own.discarded > 0
    np.testing.assert_allclose(theirs.records["gaps_db"], own.records["gaps_db"], atol=1 / 256)
    with qecloop.serve("decoder", circuit) as address, pytest.raises(RunError, match="no gap for"):
        behind("decoder", address, circuit, settings=gaps)


def test_a_board_that_knows_no_paths_is_not_believed():
    with board(lambda *_: messages((REQUEST, 0))) as address:
        with pytest.raises(RunError, match=r"does not follow a shot's path.*rules B9 and B10"):
            behind("decoder", address, ALWAYS)
        (case,) = qecloop.conform("decoder", ALWAYS, connect=address, only=["B9"]).cases
    assert (case.status, case.check) == ("failed", "B9")


def test_a_circuit_that_needs_no_path_has_no_message_for_one():
    """A joint request comes as one for each verdict."""
    shots = []

    def reply(shot, _):
        shots.append([*shot])
        return messages((REQUEST, 0))

    with board(reply) as address:
        behind("decoder", address, generated("lattice-surgery"), 1)
    assert {address >> 24 for address, _ in shots[-1]} <= {0xD0, EVENTS, ROUND, REQUEST >> 24}
    *verdicts, last = [data for address, data in shots[-1] if address == REQUEST]
    assert (len({*verdicts}), max(verdicts) < 32, last) == (2, True, 0xFFFF_FFFF)


def following(graph, forgets_variables=False):
    """Returns a board's replies, which come from graph.json alone."""

    def value(node, ones):
        while node > 1:
            variable, *nodes = graph["logic"][node - 2]
            node = nodes[variable in ones]
        return node

    def reply(shot, _):
        data = shot[-1][1]
        ones = {at & 0xFF_FFFF for at, bit in shot if at >> 24 == VERDICT and bit}
        ones = {0} if forgets_variables else ones
        (request,) = (
            request
            for request in graph["requests"] + graph["other_requests"]
            if request["observable"] == data
            and all(value(node, ones) == wanted for node, wanted in request["where"])
        )
        matching, fired, rounds = pymatching.Matching(), set(), 0
        for edge in request["edges"]:
            add = matching.add_edge if len(edge["detectors"]) == 2 else matching.add_boundary_edge
            flipped = {k for k in range(32) if edge["observables"] >> k & 1}
            add(*edge["detectors"], fault_ids=flipped, weight=edge["weight"])
        for at, word in shot:
            if at >> 24 == EVENTS:
                first = sum(request["widths"][:rounds]) + 32 * (at & 0xFF_FFFF)
                fired |= {first + bit for bit in range(32) if word >> bit & 1}
            rounds += at >> 24 == ROUND
        flips = matching.decode([node in fired for node in range(matching.num_nodes)])
        word = sum(int(flip) << k for k, flip in enumerate(flips))
        return messages((REQUEST + 64 * (data - NUMBERED + 1), word))

    return reply


def test_the_written_graphs_are_enough_to_follow_each_path(tmp_path):
    qecloop.graph(ALWAYS, vectors=20).write(tmp_path)
    graph = json.loads((tmp_path / "graph.json").read_text())
    played, skipped = graph["requests"][-1], graph["other_requests"][-1]
    assert [edge["observables"] for edge in played["edges"]] == [0b10]
    assert [edge["observables"] for edge in skipped["edges"]] == [0]
    for shot in json.loads((tmp_path / "vectors.json").read_text())["shots"]:
        sent = [word for request in shot["requests"] for word in request["messages"]]
        answer = following(graph)([*struct.iter_unpack(">II", bytes.fromhex("".join(sent)))], 0)
        assert answer.hex() == shot["requests"][-1]["answer"]
    with board(following(graph)) as address:
        result = behind("decoder", address, BY_A_COIN, 150, settings=NO_DECAY)
        assert result.detection_fraction > 0 == result.logical_errors
        report = qecloop.conform("decoder", ALWAYS, connect=address, only=["B9", "B10"])
        assert [case.status for case in report.cases] == ["passed"] * 2
    with board(following(graph, forgets_variables=True)) as address:
        report = qecloop.conform("decoder", ALWAYS, connect=address, only=["B9", "B10"])
        assert [case.status for case in report.cases] == ["passed", "failed"]


def test_our_decoder_conforms_on_a_program_with_retries_and_blocks():
    circuit = stim.Circuit(prepared_until_quiet(attempts=2))
    with qecloop.serve("decoder", circuit) as address:
        only = ["B1", "B9", "B10"]
        report = qecloop.conform("decoder", circuit, connect=address, only=only, effort=0)
    assert {case.status for case in report.cases} == {"passed"}
    assert {case.check for case in report.cases} == {*only}


MODULE = """
module follower (input clk, input [63:0] s_axis_tdata, input s_axis_tvalid,
                 output reg [63:0] m_axis_tdata = 0, output reg m_axis_tvalid = 0);
  reg is_played = 0, has_fired = 0;
  always @(posedge clk) begin
    m_axis_tvalid <= s_axis_tvalid && s_axis_tdata[63:56] == 8'hD3;
    m_axis_tdata <= {8'hD3, s_axis_tdata[17:0] + 18'd1, 6'd0, 30'd0, is_played & has_fired, 1'b0};
    if (s_axis_tvalid)
      case (s_axis_tdata[63:56])
        8'hD0: {is_played, has_fired} <= 0;
        8'hD1: has_fired <= 1;
        8'hD5: is_played <= 1;
        default: ;
      endcase
  end
  %s
endmodule
"""


@needs("iverilog")
def test_a_verilog_module_follows_a_path_and_gets_no_single_graph(tmp_path):
    (file := tmp_path / "follower.v").write_text(MODULE % "")
    result = behind("decoder", f"verilog:{file}", BY_A_COIN, 100, settings=NO_DECAY)
    assert result.detection_fraction > 0 == result.logical_errors
    file.write_text(MODULE % "reg [95:0] edges[0:9]; initial $readmemh(`QECLOOP_EDGES, edges);")
    with pytest.raises(InputError, match="graph depends on each shot's path"):
        behind("decoder", f"verilog:{file}", BY_A_COIN)


def test_a_processor_with_no_decisions_runs_only_circuits_with_none(noisy):
    class OnlyWide(Session):
        def _hello(self, body):
            return super()._hello(body) | {"decisions": False}

    memory = generated("memory")
    with Server(lambda: OnlyWide("processor")).in_thread() as address:
        assert behind("TDM", str(address), memory).digest == run(noisy, memory, 40).digest
        with pytest.raises(RunError, match=r"does not declare `decisions`.*rules W8 to W15"):
            behind("TDM", str(address), ALWAYS)


# Each of 70 observables has a detector of its own, so a decoder makes no error. L40 is waited for.
QUBITS = " ".join(map(str, range(70)))
WIDE = stim.Circuit(
    f"X_ERROR(0.2) {QUBITS}\nM {QUBITS}\n"
    + "".join(f"DETECTOR rec[{k - 70}]\nOBSERVABLE_INCLUDE({k}) rec[{k - 70}]\n" for k in range(70))
    + "TICK\nX[if=L40] 70\nTICK\nM 70"
)


def test_a_board_answers_for_more_than_32_observables_or_is_told_to(noisy):
    own = run(noisy, WIDE, 20, settings=NO_DECAY)
    with qecloop.serve("decoder", WIDE, settings=NO_DECAY) as address:
        theirs = behind("decoder", address, WIDE, 20, settings=NO_DECAY)
    assert (theirs.digest, theirs.logical_errors) == (own.digest, 0)
    assert theirs.detection_fraction > 0.1

    def only_first_word(shot, _):
        return messages((REQUEST + 64 * (shot[-1][1] - NUMBERED + 1), 0))

    with board(only_first_word) as address, pytest.raises(RunError, match="no word 1 of its flips"):
        behind("decoder", address, WIDE, 1)


# It replies with a gap of 3 dB if the shot has an event and else of 20 dB, and then with no flip.
DOUBTER = """
module doubter (input clk, input [63:0] s_axis_tdata, input s_axis_tvalid,
                output reg [63:0] m_axis_tdata = 0, output reg m_axis_tvalid = 0);
  reg has_fired = 0, owes_answer = 0;
  wire is_asked = s_axis_tvalid && s_axis_tdata[63:56] == 8'hD3;
  always @(posedge clk) begin
    owes_answer <= is_asked;
    m_axis_tvalid <= is_asked || owes_answer;
    if (is_asked) m_axis_tdata <= {32'hD7000000, has_fired ? 32'd768 : 32'd5120};
    else m_axis_tdata <= {32'hD3000040, 32'd0};
    if (s_axis_tvalid && s_axis_tdata[63:56] == 8'hD0) has_fired <= 0;
    if (s_axis_tvalid && s_axis_tdata[63:56] == 8'hD1) has_fired <= 1;
  end
endmodule
"""


@needs("iverilog")
def test_a_verilog_module_gives_gaps(noisy, tmp_path):
    (file := tmp_path / "doubter.v").write_text(DOUBTER)
    circuit = stim.Circuit("X_ERROR(0.3) 0\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    result = behind("decoder", f"verilog:{file}", circuit, 60, settings={"decoder.min_gap_db": 10})
    assert result.discarded == run(noisy, circuit, 60, postselect="all").discarded > 0
    assert (result.failed, result.logical_errors) == (0, 0)
