"""Rack, scenario, table and meta files as people type and save them."""

import json
import resource
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from emulator.common.documents import read_text
from emulator.reports import progress
from tests.support import COMMAND, ROOT, cli, cli_json, refused

LOCAL = "--backend", "local", "--shots", 1


def write(folder, text, encoding="utf-8"):
    (folder / "file.toml").write_bytes(text.encode(encoding))
    return folder / "file.toml"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("t1_us = 7,7", "decimal comma"),
        ("t1_us = 7.7us", "no unit"),
        ("t1_us = 7.7 \N{MICRO SIGN}s", "no unit"),
        ("t1_us = \u201c7.7\u201d", "smart quotes"),
        ("t1_us =\u00a07.7", "no-break space"),
        ("t1_us = True", "lower case"),
        ('t1_us = "7.7"', "remove the quotes"),
        ("t1_us = \u22127", "minus sign"),
    ],
)
def test_a_slip_is_named_with_its_line(tmp_path, line, cause):
    text = refused("config", "--rack", write(tmp_path, f"[qubits.D2]\n{line}\n"))
    assert (cause in text, "line 2: t1_us" in text) == (True, True), text


@pytest.mark.parametrize(("value", "cause"), [("7,7", "comma"), ("7.7us", "unit")])
def test_a_slip_in_a_setting_is_named(value, cause):
    assert cause in refused("config", "--set", f"qubits.D2.t1_us={value}")


def test_a_quoted_format_is_not_taken_for_a_newer_one(tmp_path):
    assert "remove the quotes" in refused("config", "--rack", write(tmp_path, 'format = "1"'))
    assert "upgrade" in refused("config", "--rack", write(tmp_path, "format = 2"))


def test_a_name_in_the_wrong_case_gets_the_right_one(tmp_path):
    path = write(tmp_path, "[qubits.d2]\nt1_us = 9")
    assert "did you mean D2?" in refused("config", "--rack", path)


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\ufeff\ufffd"), max_size=12))
@example("# ÄÖ")
@example("H[±5°] 0")
@example("MZ 0 # coding: cp1252 é")
def test_valid_utf_8_is_never_misread(tmp_path, text):
    assert read_text(write(tmp_path, text)) == text


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", ["1\n", "M 0", "#量子 µs 😀\nt1_us = 7\n"])
def test_every_unicode_encoding_gives_the_same_text(tmp_path, text, encoding, mark):
    assert read_text(write(tmp_path, mark + text.replace("\n", "\r\n"), encoding)) == text


@pytest.mark.parametrize(
    ("name", "encoding"), [("Łódź", "cp1250"), ("Кубит", "cp1251"), ("量子ソ", "shift_jis")]
)
def test_a_code_page_is_reported_unless_it_touches_only_comments(tmp_path, name, encoding):
    result = cli("config", "--rack", write(tmp_path, f"# {name}\nformat = 1", encoding))
    assert (result.exit_code, result.stderr) == (0, "")
    text = f'[receivers."{name}"]\ninputs = {{}}'
    assert "save it as UTF-8" in cli("config", "--rack", write(tmp_path, text, encoding)).stderr
    text = f'[[scenario]]\nname = "{name}"\nprotocol = "idle"\nshots = 1'
    result = cli("stress", "--backend", "local", "--file", write(tmp_path, text, encoding))
    assert "save it as UTF-8" in result.stderr


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (".".join("a" * 100_000) + " = 1", "32 dotted parts"),
        ("[" + ".".join("a" * 1000) + "]", "32 dotted parts"),
        ("a = " + "1" * 5000, "300 digits"),
        ("a = " + "[" * 5000 + "]" * 5000, "nest 64 deep"),
    ],
    ids=["key", "table", "number", "list"],
)
def test_past_a_limit_a_file_is_refused_in_little_memory(tmp_path, text, limit):
    done = subprocess.run(
        [*COMMAND, "config", "--rack", write(tmp_path, text)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30)),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert (done.returncode, limit in done.stderr) == (2, True), done.stderr


def test_the_same_limits_hold_for_settings_and_tables(tmp_path):
    assert "32 parts" in refused("config", "--set", ".".join("a" * 1000) + "=1")
    assert "300 digits" in refused("config", "--set", "latency.link_ns=" + "1" * 5000)
    table = write(tmp_path, '{"cycles": ' + "1" * 5000 + "}")
    assert "300 digits" in refused("run", "dec", *LOCAL, "--decoder", table)


def test_a_bad_value_of_a_long_sweep_is_found_without_building_the_others(tmp_path, monkeypatch):
    from emulator.paper.protocol_sweep import ProtocolSweep

    built, build = [], ProtocolSweep.build
    monkeypatch.setattr(ProtocolSweep, "build", lambda *both: built.append(1) or build(*both))
    values = ",".join(map(str, [*range(1, 9000), -5, *range(9000, 9900)]))
    assert "-5" in refused("sweep", "dec", "--vary", f"latency.link_ns={values}", "--out", tmp_path)
    assert len(built) < 10


def rabi_with(folder, change):
    program = shutil.copytree(ROOT / "examples" / "rabi", folder / "rabi")
    meta = json.loads((program / "Rabi-meta.json").read_text())
    change(meta["axis_descriptor"][0])
    (program / "Rabi-meta.json").write_text(json.dumps(meta))
    return program


@pytest.mark.parametrize(("point", "outcome"), [(None, "labels"), ("0.5", "read as a number")])
def test_an_odd_point_among_numbers_is_reported(tmp_path, point, outcome):
    program = rabi_with(tmp_path, lambda axis: axis["points"].__setitem__(2, point))
    (warning,) = cli_json("play", program, *LOCAL)["warnings"]
    assert ("point 2" in warning["text"], outcome in warning["text"]) == (True, True)


def test_escape_codes_stay_text(tmp_path):
    program = rabi_with(tmp_path, lambda axis: axis.update(name="\x1b[31mred$", unit="\x07"))
    program = program.rename(tmp_path / "\x1b]0;title\x07")
    result = cli("play", program, *LOCAL, "--plot", tmp_path / "plot.svg")
    assert (result.exit_code, "\x1b" in result.output) == (0, False)
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")
    assert "\\x1b" in refused("config", "--rack", write(tmp_path, '"\\u001b[2J" = 1'))


def test_one_shot_is_singular():
    assert "1 of 1 shot completed" in cli("run", "dec", *LOCAL).stdout


def test_a_long_run_of_one_shot_shows_how_far_it_has_come(monkeypatch):
    notes = []
    monkeypatch.setattr(progress.Progress, "note", lambda _, text: notes.append(text))
    cli("run", "rec", *LOCAL, "--cycles", 100)
    assert "segment 0, trip 64 round the ring" in notes


def test_an_empty_rack_file_is_reported(tmp_path):
    assert "sets no key" in cli("config", "--rack", write(tmp_path, "")).stderr
