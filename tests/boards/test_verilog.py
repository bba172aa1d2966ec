"""Verilog modules in the loop, under both simulators."""

import subprocess
from pathlib import Path

import pytest

from emulator import Rack
from emulator.programs.circuits.experiments import Experiment
from tests.support import ROOT, cli, cli_json, needs, refused

ENGINE = ROOT / "examples" / "engine-verilog" / "decoder.v"
DECODER = ROOT / "examples" / "decoder-verilog" / "repetition.v"
pytestmark = needs("iverilog")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    children = "".join(path.read_text() for path in Path("/proc/self/task").glob("*/children"))
    assert not [
        pid for pid in children.split() if "/board" in Path(f"/proc/{pid}/cmdline").read_text()
    ]


def repetition(distance, rounds=8, error=0.001, more=""):
    text = Experiment("memory", "repetition", distance, rounds, error=error).text()
    Path("r.stim").write_text(text + more)
    return "r.stim"


def through(file, options, shots=100, **more):
    with Rack(backend="local", external={"decoder": f"verilog:{DECODER},{options}"}) as rack:
        return rack.circuit(file, shots=shots, seed=1, **more)


def test_the_table_engine_conforms_and_corrects_as_ours_does(noisy):
    assert cli_json("conform", "engine", "--connect", f"verilog:{ENGINE}")["passed"] == 14
    options = {"cycles": 6, "shots": 300, "seed": 1, "records": True}
    with Rack(backend="local", external={"engine": f"verilog:{ENGINE}"}) as rack:
        theirs = rack.run("dec-pfu", **options).records
    assert (theirs["word_11"] == noisy.run("dec-pfu", **options).records["word_11"]).all()


@pytest.mark.parametrize("distance", [3, 19])
def test_the_repetition_decoder_conforms(distance):
    options = "--connect", f"verilog:{DECODER},D={distance}"
    assert cli_json("conform", "decoder", repetition(distance, 3), *options)["passed"] == 17


@needs("verilator")
def test_both_simulators_give_one_digest_and_a_waveform():
    file = repetition(5, error=0.03)
    results = [
        through(file, f"D=5,simulator={each},dump={each}.vcd") for each in ("icarus", "verilator")
    ]
    assert results[0].digest == results[1].digest
    assert all(
        "s_axis_tdata" in Path(f"{each}.vcd").read_text() for each in ("icarus", "verilator")
    )


def test_halving_the_clock_doubles_the_decoders_share_of_the_reaction():
    file = repetition(7, error=0)
    fast, slow = (through(file, f"D=7,clock_mhz={mhz}", 2, noise="circuit") for mhz in (200, 100))
    cycles = (1 + 2 * 7 - 1) + (7 + 1)  # the last round, and then the request
    assert (fast.reaction_ns["max"], slow.reaction_ns["max"]) == (
        290 + 5 * cycles,
        290 + 10 * cycles,
    )


def test_too_slow_a_clock_builds_a_backlog_and_costs_logical_errors():
    file = repetition(5, 30, more=DECODER.with_name("hand-on.stim").read_text())
    fast, slow = (through(file, f"D=5,clock_mhz={mhz}", 150) for mhz in (50, 2))
    assert (fast.keeps_up, slow.keeps_up) == (True, False)
    assert slow.backlog_rounds["max"] > 20 > 2 > fast.backlog_rounds["max"]
    assert slow.logical_error_interval[0] > fast.logical_error_interval[1]


@needs("yosys")
def test_yosys_accepts_the_decoder():
    script = (
        f"read_verilog {DECODER}; chparam -set D 9; synth -top repetition_decoder; check -assert"
    )
    assert subprocess.run(["yosys", "-q", "-p", script]).returncode == 0


@pytest.mark.parametrize(
    ("old", "new", "status", "said"),
    [
        ("endcase\nendmodule", "endmodule", 2, "mine.v:"),
        ("s_axis_tdata", "data_in", 2, "has no port s_axis_tdata"),
        (
            "input             aresetn",
            "input aresetn, input enable",
            2,
            "nothing drives the input enable",
        ),
        ("input      [63:0] s_axis", "input [71:0] s_axis", 1, "64 bits in s_axis_tdata"),
        ("48'b0", "48'bx", 1, "X or Z on m_axis_tdata"),
        ("if (!aresetn) m_axis_tvalid <= 0;\n    else ", "", 1, "X or Z on m_axis_tvalid"),
        ("m_axis_tvalid <= 1;", "", 1, "never answers within"),
        ("place <= place << 2;", "m_axis_tvalid <= 1; correction <= 0;", 1, "nobody has asked"),
    ],
)
def test_a_faulty_module_gets_a_clear_error(monkeypatch, old, new, status, said):
    monkeypatch.setattr("emulator.runtime.boards.verilog.PATIENCE_CYCLES", 1000)
    assert old in ENGINE.read_text()
    Path("mine.v").write_text(ENGINE.read_text().replace(old, new), "utf-16")
    result = cli(
        "run", "dec", "--backend", "local", "--shots", 3, "--external", "engine=verilog:mine.v"
    )
    assert (result.exit_code, said in result.stderr) == (status, True), result.stderr


def test_a_missing_simulator_file_or_parameter_is_named(monkeypatch):
    command = "run", "dec", "--backend", "local", "--external"
    assert "is no file" in refused(*command, "engine=verilog:nowhere.v")
    assert "no parameter WIDTH" in refused(*command, f"engine=verilog:{ENGINE},WIDTH=3")
    monkeypatch.setenv("PATH", "")
    assert "iverilog or verilator is not installed" in refused(*command, f"engine=verilog:{ENGINE}")


# Each round brings WORK cycles, and the answer waits for all of them. It leaves reset an edge late.
WORKER = """
module worker #(parameter WORK = 50, BLOCKS = 0) (
    input aclk, aresetn, s_axis_tvalid, input [63:0] s_axis_tdata,
    output s_axis_tready, m_axis_tvalid, output [63:0] m_axis_tdata);
  reg [31:0] left;
  reg asked, running, began;
  wire [7:0] kind = running && s_axis_tvalid && s_axis_tready ? s_axis_tdata[63:56] : 0;
  assign s_axis_tready = !asked && !(BLOCKS && left != 0);
  assign m_axis_tvalid = asked && left == 0;
  assign m_axis_tdata = {8'hD3, 55'b0, !began};
  always @(posedge aclk) begin
    running <= aresetn;
    if (kind == 8'hD0) began <= 1;
    left <= aresetn ? left - (left != 0) + (kind == 8'hD2 ? WORK : 0) : 0;
    asked <= aresetn && (asked ? left != 0 : kind == 8'hD3);
  end
endmodule
"""


def with_module(text, options="", rounds=10):
    Path("mine.v").write_text(text)
    with Rack(backend="local", external={"decoder": f"verilog:mine.v{options}"}) as rack:
        return rack.circuit(repetition(3, rounds, 0), shots=2, seed=1, noise="circuit")


@pytest.mark.parametrize("blocks", [0, 1])
@pytest.mark.parametrize("work", [50, 120])
def test_a_module_gets_its_rounds_at_their_times_and_its_load_is_its_work(work, blocks):
    short, long = (with_module(WORKER, f",WORK={work},BLOCKS={blocks}", n) for n in (10, 40))
    period = 960
    assert long.round_ns == pytest.approx(period, rel=0.03)
    assert long.decoder_load == pytest.approx(10 * work / period, rel=0.06)
    assert long.keeps_up == (work < 96)
    for result, rounds in (short, 10), (long, 40):
        waiting = max(10 * (work + blocks) - period, 0) * (rounds - 1)
        assert result.reaction_ns["max"] == pytest.approx(
            290 + 10 * work + waiting, abs=700 * (work > 96) + 40
        )


@pytest.mark.parametrize(
    "simulator", ["icarus", pytest.param("verilator", marks=needs("verilator"))]
)
def test_ports_are_found_however_they_are_written(simulator):
    Path("names.vh").write_text("`define PORTS CLK, S_AXIS_TDATA, valid_too, `MORE\n")
    wrapper = """
        `define MORE s_axis_tvalid, s_axis_tlast, s_axis_tready, m_axis_tdata, m_axis_tvalid, rst
        `include "names.vh"
        `ifdef NEVER
        module ghost(input s_axis_tdata); endmodule
        `endif
        module bench; wire x; endmodule
        module outer (`PORTS);
          parameter WORK = 7;
          input CLK, rst, s_axis_tvalid, s_axis_tlast; input [63:0] S_AXIS_TDATA;
          output valid_too, s_axis_tready, m_axis_tvalid; output [63:0] m_axis_tdata;
          function automatic same(input unused); same = unused; endfunction
          generate if (1) begin : within_it
            worker #(WORK) w(CLK, !rst, s_axis_tvalid, S_AXIS_TDATA,
              s_axis_tready, m_axis_tvalid, m_axis_tdata);
          end endgenerate
        endmodule
    """
    result = with_module(wrapper + WORKER, f",WORK=50,simulator={simulator}")
    assert result.digest == with_module(WORKER).digest


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("m_axis_tvalid <= !m_axis_tready", "m_axis_tvalid <= 0", "must hold m_axis_tvalid"),
        (
            "else if (s_axis_tvalid)",
            "else if (s_axis_tvalid || s_axis_tdata[57:56] == 1)",
            "idle cycle",
        ),
        ("assign s_axis_tready = !m_axis_tvalid", "assign s_axis_tready = 1", ""),
    ],
)
def test_idle_cycles_and_back_pressure_find_a_modules_bug(monkeypatch, old, new, said):
    monkeypatch.setattr("emulator.runtime.boards.verilog.PATIENCE_CYCLES", 1000)
    assert old in ENGINE.read_text()
    Path("mine.v").write_text(ENGINE.read_text().replace(old, new))
    (case,) = cli_json(
        "conform", "engine", "--connect", "verilog:mine.v", "--only", "B8", status=1
    )["cases"]
    assert said in case["text"]
