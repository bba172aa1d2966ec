"""Pages open in a browser with no error and no request, and reports repeat their results."""

import pickle
import re
import shlex
import shutil
from pathlib import Path

import pytest
import stim

import qecloop
from emulator.common.errors import InputError
from emulator.programs.circuits.experiments import Experiment
from emulator.reports.labels import axis_label, value_label
from tests.explaining.support import text_of
from tests.programs.circuits.support import generated, side_by_side
from tests.support import QGL, cli, cli_json, needs, refused, serving

LOCAL = "--backend", "local"
HOSTILE = "<img src=x onerror=alert(1)><!--<script>$\\frac$"
HOSTILE_TAG = "</script><script>alert(1)</script>"
_OFFLINE = "--disable-quic --disable-background-networking --disable-component-update"


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("loop.stim").write_text(Experiment("feed-forward", steps=1, error=0.004).text())


@pytest.fixture
def opened():
    """Gives a function that opens a file. The test fails at any complaint or further request."""
    from playwright.sync_api import sync_playwright

    complaints = []

    def open_file(path):
        page, address = browser.new_page(), Path(path).resolve().as_uri()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("dialog", complaints.append)
        page.on("request", lambda own: own.url == address or complaints.append(own.url))
        page.goto(address)
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        return page

    with sync_playwright() as playwright:
        path = shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=path, args=_OFFLINE.split())
        yield open_file
    assert not complaints


@needs("chromium")
def test_the_slider_steps_through_the_rounds(noisy, opened):
    circuits = [generated(name, error=0.006) for name in ("memory", "lattice-surgery")]
    circuits.append(side_by_side(generated("memory", error=0.002), 16))
    for circuit in circuits:
        result = noisy.circuit(circuit, shots=200, seed=1, records=True, trace="s.html")
        shot, page = result.records["logical_error"].argmax(), opened("s.html")
        assert page.inner_text("h1").startswith(f"In shot {shot}, the verdict on L")
        assert page.get_attribute("#history .chain", "d")
        page.evaluate("zoom.checked && zoom.click()")
        page.press("#round", "Home")
        drawn, cursors = 0, set()
        for number in range(int(page.get_attribute("#round", "max")) + 1):
            assert page.inner_text("#now").startswith(f"Round {number} ends")
            drawn += page.locator("#map .event").count()
            cursors.add(page.evaluate("cursor.style.left"))
            page.press("#round", "ArrowRight")
        assert drawn == int.from_bytes(result.records["detections"][shot]).bit_count()
        assert len(cursors) == number + 1 >= 3


@needs("chromium")
def test_every_report_opens_and_users_text_stays_text(noisy, opened):
    Path("loop.stim").rename(name := f"{HOSTILE}.stim")
    tagged = f"H[{HOSTILE_TAG}] 99\n{Path(name).read_text()}"
    Path(name).write_text(tagged)
    failing = "protocol = 'rec'\nshots = 9\nthresholds.majority.min = 2"
    Path("own.toml").write_text(f"[[scenario]]\nname = '{HOSTILE}'\n{failing}")
    noisy.circuit(name, shots=100, seed=1, trace="shot.html", report="run.html")
    noisy.sweep(name, vary={"decoder.job_ns": [0, 9000]}, shots=100, seed=1).report("sweep.html")
    noisy.budget(name, find=["decoder.job_ns"], shots=300, seed=1, report="budget.html")
    noisy.stress(files=["own.toml"], seed=1, report="stress.html")
    for file in ("shot", "run", "sweep", "budget", "stress"):
        page = opened(f"{file}.html")
        assert HOSTILE in page.inner_text("body")
        assert page.locator("img").count() == page.locator("img[src^='data:']").count() > 0
        if file != "shot":
            headings = page.locator("h2").all_inner_texts()
            assert headings[-4:] == [
                "Warnings",
                "Settings",
                "Versions",
                "The command that repeats it",
            ]
    noisy.circuit(stim.Circuit(tagged), shots=1, report="quoted.html")
    assert HOSTILE_TAG in opened("quoted.html").text_content("body")
    with serving("engine") as address:
        qecloop.conform("engine", connect=str(address), effort=0, report="conform.html")
    assert re.fullmatch(
        r"The engine \S+ passed all \d+ cases.", opened("conform.html").inner_text("h1")
    )
    noisy.run("rec", shots=50, report="rec.html")
    noisy.play(QGL / "rabi", shots=20, report="play.html")
    assert "majority vote" in opened("rec.html").inner_text("h1")
    assert "segments" in opened("play.html").inner_text("h1")


@needs("chromium")
def test_crumble_reads_a_traced_shot(noisy, opened):
    settings = {"every_qubit.readout_error": 0.05}
    noisy.circuit("loop.stim", noise="rack", shots=50, seed=1, settings=settings, trace="s.stim")
    Path("crumble.html").write_text(str(stim.Circuit().diagram("interactive")))
    page, ours = opened("crumble.html"), stim.Circuit.from_file("s.stim")
    page.click("#btnShowHideImportExport")
    page.fill("#txtStimCircuit", Path("s.stim").read_text())
    page.click("#btnImport")
    page.click("#btnExport")
    theirs = stim.Circuit(page.input_value("#txtStimCircuit"))
    assert theirs.num_measurements == ours.num_measurements
    assert theirs.num_detectors == ours.num_detectors


def test_large_shots_have_small_pages_that_say_what_is_left_out(noisy):
    for distance, rounds in (11, 11), (3, 2500):
        circuit = generated("memory", distance=distance, rounds=rounds, error=0.012)
        noisy.circuit(circuit, shots=8, seed=1, trace="s.html")
        page = Path("s.html").read_text()
        assert len(page.encode()) < 10e6
    assert re.search(
        r"The pictures have rounds [\d,]+ to [\d,]+ of the shot&#39;s 2,500 rounds", page
    )
    assert "The list has the 1,000 faults nearest" in page


def repeated(page):
    words = shlex.split(text_of(page, "command"))
    assert words[0] == "qecloop"
    return cli_json(*words[1:])


def test_a_reports_command_repeats_a_call_from_python():
    Path("rack.toml").write_text("decoder.job_ns = 900")
    settings = {"every_qubit.t1_us": float("inf"), "faults.recovery": "retry"}
    bursts = {"bursts": [{"qubits": [1, 2], "from_round": 1, "error": 0.1}]}
    with qecloop.Rack("rack.toml", settings=settings, backend="local") as rack:
        run = rack.circuit("loop.stim", shots=60, window=(2, 2), settings=bursts)
        vary = {"window": [(2, 2), None], "decoder.job_ns": [0, 10]}
        sweep = rack.sweep("memory", vary=vary, shots=50, error=0.01)
        budget = rack.budget("loop.stim", find=["decoder.job_ns"], shots=200)
    assert repeated(run.report())["digest"] == run.digest
    digests = [point["digest"] for point in repeated(sweep.report())["points"]]
    assert digests == [row["digest"] for row in sweep.rows]
    assert repeated(budget.report()) == budget.to_dict()
    assert f"{run.logical_error_rate:.3g} per shot" in text_of(run.report(), "answer")
    assert pickle.loads(pickle.dumps(run)).to_dict() == run.to_dict()


def test_a_reports_command_writes_no_output_again(noisy):
    Path("loop.stim").rename("-x.stim")
    noisy.circuit("-x.stim", shots=9, sinter="s.csv", out="o.npz", report="r.html")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert repeated(Path("r.html").read_text())["shots"] == 9
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_report_says_no_more_than_its_figures_show(noisy):
    result = noisy.run("dec", shots=300, seed=1, settings={"faults.drop": 0.01})
    most = max(failure["root_cause_of"] for failure in result.failures)
    assert f"failed. The commonest cause, in {most} of them" in result.report()
    swept = noisy.sweep("loop.stim", vary={"faults.drop": [0, 0.01, 0.9]}, shots=40, seed=1)
    assert swept.plot().axes[0].get_title().count("\n") == 1
    assert '<h1 id="answer" class="bad">The logical error rate of the surviving' in swept.report()
    swept = noisy.sweep("memory", vary={"decoder.job_ns": [0, 9, 99]}, error=0.02, shots=99, seed=1)
    assert "All 95% intervals overlap" in swept.report()


def test_a_reports_command_repeats_a_command():
    words = "run dec --cycles 2 --flip D1@1 --flip D2@1 --ideal --shots 20 --report r.html"
    first = cli_json(*words.split(), *LOCAL)
    assert repeated(Path("r.html").read_text())["digest"] == first["digest"]
    words = "sweep rec --vary latency.link_ns=9,99 --shots 20 --out new --report new/r.html"
    assert cli(*words.split(), *LOCAL).exit_code == 0
    assert "logical fidelity" in text_of(Path("new/r.html").read_text(), "answer")


@pytest.mark.parametrize(
    "words",
    [
        "circuit loop.stim --out x.html",
        "circuit loop.stim --out x.CSV",
        "circuit loop.stim --out x.01",
        "circuit loop.stim --out x.xhtml",
        "circuit loop.stim --capture x.json",
        "circuit loop.stim --sinter x.npz",
        "circuit loop.stim --report x.pdf",
        "circuit loop.stim --emit x.zip",
        "sweep rec --vary cycles=1,2 --out x.csv",
        "sweep rec --vary cycles=1,2 --out o --report x.png",
        "budget loop.stim --find decoder.job_ns --out x.html",
        "paper --out x.html",
        "export dec --out x.stim",
        "stress --junit x.html",
        "stress --save x.toml",
    ],
)
def test_an_ending_that_promises_another_format_is_refused(words):
    name, refusal = re.escape(words.split()[-1]), refused(*words.split(), *LOCAL)
    assert re.search(
        rf"{name}: .*(is the name of a|name must end in) \.", " ".join(refusal.split())
    )
    assert not [*Path().glob("x.*")]


def test_an_ending_that_promises_nothing_is_allowed(noisy):
    result = noisy.run("rec", shots=5, out="p0.01", capture="frames.bin")
    assert Path("p0.01").exists()
    with pytest.raises(InputError, match=r"must end in \.html"):
        result.report("page.txt")


def test_axes_have_words_and_units():
    keys = "decoder.job_ns", "faults.links.decoder.rate_mbps", "qubits.q7.t1_us", "distance"
    assert [*map(axis_label, keys)] == [
        "decoder's time per job (ns)",
        "data rate on the decoder link (Mbit/s)",
        "T1 of q7 (\N{MICRO SIGN}s)",
        "code distance",
    ]
    assert axis_label("bursts.0.error") == "error rate of burst 0"
    assert value_label("decoder.job_ns", 1234567.0) == "decoder's time per job 1,234,567 ns"


def assert_no_label_overprints(picture):
    picture.draw_without_rendering()
    texts = []
    for axes in picture.axes:
        for axis, (low, high) in (axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim()):
            ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
            texts += (t.label1 for t in ticks if min(low, high) <= t.get_loc() <= max(low, high))
            texts.append(axis.label)
        texts += [axes.title, *(axes.get_legend().texts if axes.get_legend() else ())]
    shown = [text for text in texts if text.get_visible() and text.get_text()]
    boxes = [text.get_window_extent() for text in shown if not 0 < text.get_rotation() < 90]
    assert not any(box.count_overlaps(boxes[:place]) for place, box in enumerate(boxes))
    assert all(picture.bbox.padded(1).contains(*point) for box in boxes for point in box.corners())


def test_a_sweep_marks_a_load_of_1_and_no_label_overprints(noisy):
    vary = {"decoder.round_ns": [100, 500, 900, 1300], "distance": [3, 5]}
    options = {"shots": 50, "seed": 1, "error": 0.01, "window": (2, 2), "rounds": 8}
    swept = noisy.sweep("memory", vary=vary, settings={"decoder.job_ns": 0}, **options)
    (axes,) = (picture := swept.plot()).axes
    marks = [line.get_xdata()[0] for line in axes.lines if line.get_linestyle() == "-."]
    assert marks == pytest.approx([550, 550])  # each round of 1,100 ns is decoded twice
    assert_no_label_overprints(picture)
    vary = {"decoder.job_ns": [100_000, 100_010, 100_020, 5_000_000], "faults.drop": [0, 0.01]}
    assert_no_label_overprints(noisy.sweep("memory", vary=vary, **options).plot())
    found = noisy.budget("loop.stim", find=["decoder.round_ns", "faults.drop"], shots=200, seed=1)
    assert_no_label_overprints(found.plot())


def test_a_trace_marks_a_burst(noisy):
    for chance in (0, 1):
        bursts = [{"from_round": 1, "to_round": 3, "error": 0.1, "chance": chance}]
        noisy.circuit("loop.stim", shots=1, seed=1, settings={"bursts": bursts}, trace="t.svg")
        assert Path("t.svg").read_text().count("burst of errors") == chance
