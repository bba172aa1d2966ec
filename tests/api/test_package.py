"""`import qecloop`: each command's twin, typed results, plots, and the notebook."""

import json
import subprocess
import sys
import typing
from pathlib import Path

import msgspec
import numpy as np
import pytest
import stim
import typer
from matplotlib.figure import Figure

import qecloop
from emulator.cli.app import make_app
from emulator.programs.shapes import CircuitRecords
from tests.decoding.streams import Matching, Timed, Uneven
from tests.support import DATA, QGL, ROOT, cli, cli_json

LOCAL = "--backend", "local", "--seed", 1
COMMANDS = typer.main.get_command(make_app([])).commands
LOOP = qecloop.generate("feed-forward", steps=1, error=0.01)
CAPTURE, SEQUENCE = DATA / "formats" / "1" / "capture.msgpack", QGL / "rabi" / "Rabi-APS4.aps2"


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOOP.to_file("loop.stim")


def files(folder):
    return {
        each.name: each.read_bytes() for each in Path(folder).iterdir() if each.suffix != ".png"
    }


def written(command, write):
    assert cli(*command, "--out", "theirs").exit_code == 0
    write("ours")
    return files("theirs"), files("ours")


def calibrating(rack):
    (memory := qecloop.generate("memory", error=0.01)).to_file("memory.stim")
    rack.circuit(memory, measurements="shots.b8")
    cli("calibrate", "memory.stim", "--replay", "shots.b8", "--out", "prior.dem")
    return stim.DetectorErrorModel.from_file("prior.dem"), rack.calibrate(
        memory, replay="shots.b8"
    ).prior


def conforming(_):
    with qecloop.serve("engine") as address:
        theirs = cli_json("conform", "engine", "--connect", address, "--only", "E")["cases"]
        ours = qecloop.conform("engine", connect=address, only="E").cases
    return [(each["name"], each["status"]) for each in theirs], [(e.name, e.status) for e in ours]


def serving(rack):
    with qecloop.serve("decoder", LOOP, decoder=Matching()) as address:
        options = "--external", f"decoder={address}", "--shots", 30
        return cli_json("circuit", "loop.stim", *LOCAL, *options)["digest"], rack.circuit(
            LOOP, shots=30, seed=1
        ).digest


def papers(rack):
    theirs, ours = (
        cli_json("paper", *LOCAL, "--shots", 2, "--out", "o"),
        rack.paper(shots=2, seed=1),
    )
    assert {f"{name}.png" for name in ours.figures()} == {
        each.name for each in Path("o").glob("*.png")
    }
    return theirs["claims"], ours.claims


# Each gives what the command gave, and what its twin did.
TWINS = {
    "circuit": lambda r: (
        cli_json("circuit", "loop.stim", *LOCAL)["digest"],
        r.circuit(LOOP, seed=1).digest,
    ),
    "run": lambda r: (cli_json("run", "dec", *LOCAL)["digest"], r.run("dec", seed=1).digest),
    "play": lambda r: (
        cli_json("play", QGL / "rabi", *LOCAL, "--shots", 9)["digest"],
        r.play(QGL / "rabi", shots=9, seed=1).digest,
    ),
    "generate": lambda _: (
        stim.Circuit(cli("generate", "teleport-s").stdout),
        qecloop.generate("teleport-s"),
    ),
    "sweep": lambda r: written(
        ("sweep", "memory", *LOCAL, "--vary", "distance=3,5", "--vary", "error=0.01"),
        lambda out: r.sweep(
            "memory", vary={"distance": np.array([3, 5]), "error": [0.01]}, seed=1, out=out
        ),
    ),
    "paper": papers,
    "budget": lambda r: (
        cli_json("budget", "loop.stim", *LOCAL, "--find", "faults.drop", "--shots", 500),
        r.budget(LOOP, find=["faults.drop"], shots=500, seed=1).to_dict(),
    ),
    "calibrate": calibrating,
    "export": lambda r: written(("export", "dec", *LOCAL), r.export("dec", seed=1).write),
    "stress": lambda r: (
        cli_json("stress", *LOCAL, "--circuit", "loop.stim", "--scenarios", 2),
        r.stress(LOOP, seed=1, scenarios=2).to_dict(),
    ),
    "serve": serving,
    "conform": conforming,
    "capture": lambda _: (
        cli("capture", CAPTURE).stdout.splitlines(),
        [*qecloop.capture(CAPTURE).lines()],
    ),
    "graph": lambda _: written(("graph", "loop.stim"), qecloop.graph(LOOP).write),
    "disasm": lambda _: (cli("disasm", SEQUENCE).stdout, qecloop.disasm(SEQUENCE) + "\n"),
    "config": lambda _: (cli("config", "--circuit").stdout, qecloop.config(circuit=True)),
    "table": lambda _: (cli_json("table", "--cycles", 2)["table"], qecloop.table(2).tolist()),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_a_twin_with_the_same_outcome(noisy, command):
    assert hasattr(qecloop, command) or hasattr(qecloop.Rack, command)
    theirs, ours = TWINS[command](noisy)
    assert ours
    assert ours == theirs


@pytest.mark.parametrize(
    ("what", "command"), [("rec", ("run", "rec")), (LOOP, ("circuit", "loop.stim"))]
)
def test_emitted_programs_play_as_the_commands_do(noisy, what, command):
    noisy.emit(what, "ours")
    cli(*command, "--emit", "theirs")
    assert (
        noisy.play("ours", seed=1, shots=99).digest == noisy.play("theirs", seed=1, shots=99).digest
    )


@pytest.mark.quick
@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_no_type_for_a_flag(command):
    text = cli(command, "--help").stdout
    assert f"Example: qecloop {command} " in text
    assert "<bool" not in (text + cli("--help").stdout).lower()


@pytest.mark.quick
def test_every_key_of_a_result_is_a_typed_attribute(noisy):
    options = {"shots": 5, "records": True}
    with qecloop.Rack(backend="local", pace_us=100) as paced:
        results = (
            paced.circuit(LOOP, **options),
            paced.run("dec", **options),
            paced.play(QGL / "rabi", shots=1),
        )
    assert [type(each) for each in results] == [
        qecloop.CircuitResult,
        qecloop.ProtocolResult,
        qecloop.PlayResult,
    ]
    for result in results:
        hints, summary = typing.get_type_hints(type(result)), result.to_dict()
        assert {*hints} - {"records", "_SHOWN"} == {*summary}
        for key, value in summary.items():
            msgspec.convert(json.loads(json.dumps(value)), hints[key])
            assert getattr(result, key) == value
    assert CircuitRecords.__required_keys__ <= {*results[0].records}
    settings = {"decoder.min_gap_db": 0, "bursts": [{"error": 0.01}]}
    retried = noisy.circuit(ROOT / "examples/cat-state.stim", settings=settings, **options)
    paulis = noisy.circuit(
        stim.Circuit("R 0\nTICK\nOBSERVABLE_INCLUDE(0) Z0\nM[into=a] 1"), **options
    )
    idle = noisy.circuit(stim.Circuit("REPEAT[idle] 1 {\nM 0\n}"), **options)
    assert {*CircuitRecords.__annotations__} <= {*retried.records, *paulis.records, *idle.records}
    with pytest.raises(AttributeError, match="did you mean keeps_up"):
        _ = results[0].keep_up


SCRIPT = """
import numpy as np
from numpy.typing import NDArray

import qecloop

class QuietStream(qecloop.Stream):
    def answer(self, rows: NDArray[np.intp], request: qecloop.Request) -> NDArray[np.bool_]:
        return np.zeros((len(rows), request.observables), bool)

class Quiet(qecloop.StreamDecoder):
    def begin(self, shots: int) -> QuietStream:
        return QuietStream()

with qecloop.Rack(backend="local") as rack:
    result = rack.circuit(qecloop.generate("memory"), decoder=Quiet())
    errors: int = result.logical_errors
    slowest: float = result.reaction_ns["p99"] if result.reaction_ns else 0
    rack.sweep("memory", vary={"distance": [3, 5]}).plot().savefig("sweep.png")
    print(rack.run("dec").majority)
    print(result.logical_eror_rate)
    print(rack.run("dec").keeps_up)
    print(qecloop.genrate)
"""


def test_strict_mypy_passes_a_users_script_but_for_its_slips():
    Path("script.py").write_text(SCRIPT)
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--strict",
        "--cache-dir",
        ROOT / ".mypy_cache" / "user",
    ]
    done = subprocess.run([*command, "script.py"], capture_output=True, text=True)
    lines = [each.split(":")[1] for each in done.stdout.splitlines() if ": error:" in each]
    assert lines == ["21", "22", "23"], done.stdout


def test_importing_the_package_imports_nothing_heavy():
    script = "import sys, qecloop; print(*{'ray', 'numpy', 'stim'} & {*sys.modules})\n"
    script += "qecloop.Rack, qecloop.Sweep; print('ray' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "\nFalse\n"


@pytest.mark.quick
def test_plots_take_axes_and_return_their_figure(noisy):
    lossy = {"vary": {"faults.drop": [0, 0.01]}, "shots": 200}
    drawn = (
        noisy.sweep(LOOP, **lossy),
        noisy.sweep("rec", **lossy),
        noisy.play(QGL / "rabi", shots=9),
    )
    figure = Figure()
    for each, ax in zip(drawn, figure.subplots(3), strict=True):
        assert each.plot(ax=ax) is figure
        assert ax.lines
        assert each.plot()._repr_png_().startswith(b"\x89PNG")
    assert len(figure.axes) == 3
    assert ["surviving" in ax.get_ylabel() for ax in figure.axes] == [True, True, False]


@pytest.mark.quick
def test_a_sweep_takes_objects_and_gives_sinters_rows(noisy):
    sweep = noisy.sweep(
        [LOOP, Path("loop.stim")], vary={"decoder": [Timed(1), Timed(2), "none"]}, shots=99
    )
    assert [row["decoder"] for row in sweep.rows[::2]] == ["Timed 1", "Timed 2", "none"]
    assert [row["circuit"] for row in sweep.rows[:2]] == ["circuit 1", "loop.stim"]
    stats = sweep.to_sinter()
    assert [each.errors for each in stats] == [row["logical_errors"] for row in sweep.rows]
    assert len({each.strong_id for each in stats}) == 6
    with pytest.raises(qecloop.InputError, match="must be a list of values"):
        noisy.sweep(LOOP, vary={"decoder.job_ns": 5})


@pytest.mark.quick
def test_results_add_up_in_sinter_and_replay_from_arrays(noisy):
    first, second = (noisy.circuit(LOOP, seed=each) for each in (1, 2))
    assert (
        first.to_sinter() + second.to_sinter()
    ).errors == first.logical_errors + second.logical_errors
    memory = qecloop.generate("memory", error=0.01)
    live = noisy.circuit(memory, records=True)
    packed = live.records["measurements"][:, : -(-memory.num_measurements // 8)]
    for rows in packed, np.unpackbits(packed, 1, memory.num_measurements, "little") == 1:
        assert noisy.circuit(memory, replay=rows).logical_errors == live.logical_errors > 0
    with pytest.raises(qecloop.InputError, match="got shape"):
        noisy.circuit(memory, replay=packed[:, 1:])


def test_a_users_text_stays_text_in_a_table(noisy):
    page = noisy.circuit(stim.Circuit("X[<script>] 0\nM 0"), shots=1)._repr_html_()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


@pytest.mark.ray
def test_the_notebook_runs_with_a_cells_decoder_on_ray_and_survives_an_interrupt(noisy):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    interrupted = f"""
import os, signal, sys, threading
sys.path.append({str(ROOT)!r})
from tests.decoding.streams import Uneven
threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    rack.circuit(circuit, shots=10**9, batch=1000)
except KeyboardInterrupt:
    print(rack.circuit(circuit, shots=500, seed=1, batch=99, decoder=Uneven()).digest)
"""
    notebook.cells.insert(-1, nbformat.v4.new_code_cell(interrupted))
    client, shown = nbclient.NotebookClient(notebook, timeout=120), []
    process = client.process_message
    client.process_message = lambda message, *rest: (
        shown.append(str(message)) or process(message, *rest)
    )
    client.execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    kinds = [kind for each in outputs if each.output_type == "execute_result" for kind in each.data]
    assert (kinds.count("text/html"), kinds.count("image/png")) == (3, 1)
    assert any("<progress value=" in each for each in shown)
    circuit = qecloop.generate("feed-forward", steps=2, error=0.002)
    assert (
        outputs[-1].text.strip()
        == noisy.circuit(circuit, shots=500, seed=1, decoder=Uneven()).digest
    )
