"""Verilog modules in the loop, under both simulators."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest
import sinter

from emulator.programs.circuits.experiments import Experiment
from emulator.runtime.boards import simulation
from qecloop import Rack, RunError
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
    assert cli_json("conform", "engine", "--connect", f"verilog:{ENGINE}")["passed"] == 16
    options = {"cycles": 6, "shots": 300, "seed": 1, "records": True}
    with Rack(backend="local", external={"engine": f"verilog:{ENGINE}"}) as rack:
        theirs = rack.run("dec-pfu", **options).records
    assert (theirs["word_11"] == noisy.run("dec-pfu", **options).records["word_11"]).all()


@pytest.mark.parametrize("distance", [3, 19])
def test_the_repetition_decoder_conforms(distance):
    options = "--connect", f"verilog:{DECODER},D={distance}"
    assert cli_json("conform", "decoder", repetition(distance, 3), *options)["passed"] == 19


@pytest.mark.parametrize("name", ['d\xe9codeur "2"', os.fsdecode(b"d\xe9codeur")])
def test_a_module_and_its_waveform_may_have_any_name(name):
    shutil.copy(DECODER, f"{name}.v")
    board = f"decoder=verilog:{name}.v,D=3,dump={name}.vcd"
    cli_json("circuit", repetition(3), "--external", board, "--shots", 2, "--backend", "local")
    assert "s_axis_tdata" in Path(f"{name}.vcd").read_text()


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


# It has a fault for each bit of FAULTS, which a file in the working folder gives.
GUARDED = """
module guarded(input clk, rst, s_axis_tvalid, input [63:0] s_axis_tdata,
    output reg [63:0] m_axis_tdata, output reg m_axis_tvalid);
  reg [7:0] fault[0:0], answers[0:3];
  reg [95:0] edges[0:9999];
  wire is_asked = !rst && s_axis_tvalid && s_axis_tdata[63:56] == 8'hD3;
  initial begin
    $readmemh("fault.hex", fault);
    $readmemh("answers.hex", answers);
    $readmemh(`QECLOOP_EDGES, edges);
  end
  always @(posedge clk) begin
    m_axis_tvalid <= is_asked;
    m_axis_tdata <= {8'hD3, 48'b0, answers[3]};
    if (is_asked && fault[0] == 1) $error("fifo overflow");
    if (is_asked && fault[0] == 2) $fatal(1, "no way on");
    if (is_asked) assert (fault[0] != 3);
    if (!rst && m_axis_tvalid && fault[0] == 4) $error("with the answer");
    if (is_asked && fault[0] == 5) $warning("only a warning");
    if (is_asked && fault[0] == 5) begin
      $display("ERROR: count is 0");
      $display("ERROR: fifo.v:12: was not seen\\n%%Error: fifo.v:12: nor was this");
      $display("$readmemh: Unable to open spare.hex for reading, so the defaults stay");
      $warning("ERROR: fifo.v:12: is still only a warning");
    end
    if (is_asked && fault[0] == 7) begin $write("unfinished "); $error("first\\nsecond"); end
    if (is_asked && fault[0] == 8) $readmemh("absent-é.hex", answers);
  end
  final if (fault[0] == 6) $error("at the very end");
endmodule
"""
FULL = "0\n0\n0\n0\n"


@pytest.mark.parametrize(
    "simulator", ["icarus", pytest.param("verilator", marks=needs("verilator"))]
)
def test_a_modules_errors_and_bad_memory_files_fail_the_run(monkeypatch, simulator):
    built, build = [], simulation.build

    def build_once(board, _, memories):
        built[:] = built or build(board, Path.cwd(), memories)
        return built

    monkeypatch.setattr(simulation, "build", build_once)
    Path("mine.v").write_text(GUARDED, "utf-8")
    address = f"verilog:mine.v,simulator={simulator}"
    for fault, answers, said in [
        (0, FULL, None),
        (0, "@0\n0\n@3\n0\n", None),
        (5, FULL, None),
        (1, FULL, r"has reported an error at mine\.v:15: .*fifo overflow"),
        (2, FULL, r"mine\.v:16: .*no way on"),
        (3, FULL, r"has reported an error at mine\.v:17"),
        (4, FULL, "with the answer"),
        (6, FULL, "at the very end"),
        (7, FULL, r"has reported an error at mine\.v:\d+: .*first"),
        (8, FULL, "cannot open (a|the) memory file"),
        (0, "0\nq\n", r"has reported an error at .*answers\.hex"),
        (0, None, r"cannot open the memory file answers\.hex"),
        (0, "0\n0\n", r"answers\.hex, which ends before the memory is full"),
        (0, "", r"answers\.hex, which ends before the memory is full"),
        (0, FULL * 2, r"has no room for all of the memory file answers\.hex"),
    ]:
        Path("fault.hex").write_text(f"{fault}\n")
        Path("answers.hex").unlink(missing_ok=True)
        if answers is not None:
            Path("answers.hex").write_text(answers)
        with (
            Rack(backend="local", external={"decoder": address}) as rack,
            pytest.raises(RunError, match=said) if said else contextlib.nullcontext(),
        ):
            assert rack.circuit(repetition(3, 2), shots=1, seed=1).completed == 1


def test_an_engines_error_fails_a_run_and_conform():
    old = "m_axis_tvalid <= 1;"
    Path("mine.v").write_text(ENGINE.read_text().replace(old, f'{old} $error("my guard");'))
    for protocol in "dec", "dec-offline":
        result = cli("run", protocol, "--backend", "local", "--external", "engine=verilog:mine.v")
        assert (result.exit_code, "my guard" in result.stderr) == (1, True)
    report = cli_json("conform", "engine", "--connect", "verilog:mine.v", status=1)
    assert report["passed"] == 0
    assert "my guard" in report["cases"][0]["text"]


def test_a_guard_that_fires_only_when_rounds_come_back_to_back_fails_no_run():
    guard = 'if (left > 2 * WORK) $error("too much at once");\n    running <='
    guarded = with_module(WORKER.replace("running <=", guard))
    assert guarded.decoder_load == with_module(WORKER).decoder_load > 0.4


def test_sinter_gets_a_row_for_a_module_whose_name_is_not_utf8():
    name = os.fsdecode(b"mine\xff.v")
    Path(name).write_text(WORKER)
    Path("c.stim").write_text(Path(repetition(3, 2)).read_text())
    options = "--shots", 2, "--backend", "local", "--external", f"decoder=verilog:{name}"
    assert cli("circuit", "c.stim", *options, "--sinter", "rows.csv").exit_code == 0
    (row,) = sinter.read_stats_from_csv_files("rows.csv")
    assert (row.shots, "mine\\udcff.v" in row.decoder) == (2, True)


@pytest.mark.parametrize("target", ["mine.v", "alias.vcd", "c.stim", "answers.hex"])
def test_a_waveform_overwrites_no_input(target):
    files = {"mine.v": GUARDED, "c.stim": Path(repetition(3, 2)).read_text(), "answers.hex": FULL}
    for name, text in files.items():
        Path(name).write_text(text, "utf-8")
    os.link("mine.v", "alias.vcd")
    address = f"decoder=verilog:mine.v,dump={target}"
    error = refused("circuit", "c.stim", "--backend", "local", "--external", address)
    assert ("end the name in .vcd" if target == "c.stim" else "same file") in error
    assert files == {name: Path(name).read_text("utf-8") for name in files}
