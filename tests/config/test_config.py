"""Rack files, options, and the refusal of bad ones."""

import json
import tomllib

import numpy as np
import pytest

from emulator.common.files import replacing
from emulator.paper.rack import load_rack
from qecloop import InputError, Rack
from tests.support import cli, cli_json, refused


def config(*arguments):
    result = cli("config", *arguments)
    assert result.exit_code == 0, result.output
    return tomllib.loads(result.stdout)


def test_the_layers_apply_in_order(tmp_path):
    (tmp_path / "rack.toml").write_text(
        "[latency]\nlink_ns = 300\ndac_ns = 40\n[qubits.D1]\nt1_us = 50"
    )
    rack = config(
        "--rack",
        tmp_path / "rack.toml",
        "--ideal",
        "--set",
        "latency.dac_ns=50",
        "--set",
        "qubits.D2.t1_us=20",
    )
    assert [rack["latency"][key] for key in ("store_ns", "link_ns", "dac_ns")] == [50, 300, 50]
    assert [rack["qubits"][name]["t2_us"] for name in ("D1", "D2")] == [float("inf"), 40]


def test_the_printed_rack_loads_as_itself(tmp_path):
    settings = {
        "faults.drop": 0.1,
        "faults.links.APS2.drop": 0,
        "zz_khz.At-D1": 7,
        "noise.cnot": "over-rotation",
    }
    text = cli("config", *(f"--set={key}={value}" for key, value in settings.items())).stdout
    (tmp_path / "rack.toml").write_text(text)
    assert cli("config", "--rack", tmp_path / "rack.toml").stdout == text
    loaded = load_rack(tmp_path / "rack.toml")
    assert [loaded.faults.on(name, True).drop for name in ("APS1", "APS2")] == [0.1, 0]
    assert loaded.zz_khz["D1-At"] == 7


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_from_windows_reads_like_a_clean_one(tmp_path, encoding):
    (tmp_path / "rack.toml").write_bytes(
        "# 0.4 µs\r\n[latency]\r\nlink_ns = 400\r\n".encode(encoding)
    )
    assert config("--rack", tmp_path / "rack.toml")["latency"]["link_ns"] == 400


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("latency.lnk_ns=4", "did you mean latency.link_ns?"),
        ("latncy.link_ns=4", "did you mean latency?"),
        ("qubits.D22.t1_us=4", "did you mean D2?"),
        ("qubits.D2.t1=4", "did you mean qubits.D2.t1_us?"),
        ("latency.link_ns=-1", "greater than or equal to 0, got -1"),
        ("latency.link_ns=nan", "finite"),
        ("latency.link_ns=true", "valid number"),
        ("latency.link_ns=210.1", "such as 210 or 210.167"),
        ("latency=3", "must be a table"),
        ("timing.gate_ns=41", "such as 40 or 43.333"),
        ("timing.gate_ns=10", "too short"),
        ("timing.dec_correction_ns=20", "must hold a gate"),
        ("qubits.D2.t1_us=nan", "qubits.D2.t1_us"),
        ("qubits.D2.t2_us=16", "at most twice t1_us"),
        ("qubits.D2.readout_error=1.5", "less than or equal to 1"),
        ("noise.cnot=flop", "'flip' or 'over-rotation'"),
        ("edges.D1-At.pulse=cross-resonance", "zx90_area_ns is missing"),
        ("zz_khz.D1-D9=3", "no qubit of this rack"),
        ("sequencers.APS1.oscillator_ghz=7", "within 0.6 GHz"),
        ("receivers.X6B.inputs.D1=1", "each qubit and input once"),
        ("faults.drop=1.5", "less than or equal to 1"),
        ("faults.links.APS22.drop=1", "did you mean APS2?"),
        ("faults.links.APS2.dorp=1", "did you mean faults.links.APS2.drop?"),
        ("faults.outages=[{from_ns=9,to_ns=3}]", "must end after it starts"),
        ("format=2", "format must be 1"),
        ("link_ns", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_refused_before_ray_starts(monkeypatch, setting, reason):
    monkeypatch.setattr("emulator.runs.runner.RayBackend", None)
    assert reason in refused("run", "dec", "--set", setting)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("decc", "did you mean dec?"),
        ("dec --shots 0", "--shots must be"),
        ("dec --cycles 0", "--cycles must be"),
        ("dec --seed -1", "--seed must be"),
        ("dec --batch 0", "--batch must be"),
        ("dec --racks 0", "--racks must be"),
        ("dec --state 12", "three bits"),
        ("dec --flip D2@9", "from 1 to 8"),
        ("dec --backend rey", "ray or local"),
        ("dec --rack missing.toml", "missing.toml: No such file"),
        ("dec --decoder missing.json", "no missing.json"),
        ("dec --out nowhere/out.npz", "does not exist"),
        ("dec --resume", "drop --resume"),
    ],
)
def test_a_bad_option_is_refused_before_ray_starts(monkeypatch, arguments, reason):
    monkeypatch.setattr("emulator.runs.runner.RayBackend", None)
    assert reason in refused("run", *arguments.split())


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("[latency\n", "line 1"),
        ("format = 2", "upgrade qecloop"),
        ("replace = 3", "replace must be"),
        ('replace = ["qubits"]', "qubits must have 1 to 7"),
        ("qubits = 3", "qubits must be a table"),
        ("[timing]\ngate = 3", "did you mean timing.gate_ns?"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, reason):
    (tmp_path / "lab.toml").write_text(text)
    for ideal in ([], ["--ideal"]):
        message = refused("config", "--rack", tmp_path / "lab.toml", *ideal)
        assert "lab.toml" in message
        assert reason in message


@pytest.mark.parametrize(
    ("content", "cycles", "reason"),
    [
        ({"table": [0] * 15}, 2, "got 15"),
        ({"table": [0] * 15 + [8]}, 2, "entry 15"),
        ({"table": [0] * 16}, 3, "holds 2 cycles"),
        ({"table": [0] * 4**8}, 9, "holds 8 cycles"),
        ({"tabel": [0] * 16}, 2, 'the key "table"'),
    ],
)
def test_a_bad_table_is_refused_by_name(tmp_path, content, cycles, reason):
    (tmp_path / "mine.json").write_text(json.dumps(content))
    message = refused("run", "dec", "--cycles", cycles, "--decoder", tmp_path / "mine.json")
    assert "mine.json" in message
    assert reason in message


def test_a_table_holds_eight_cycles():
    assert len(cli_json("table", "--cycles", 8)["table"]) == 65536
    assert "from 1 to 8" in refused("table", "--cycles", 9)


def test_the_api_refuses_with_the_same_words():
    with pytest.raises(InputError, match=r"did you mean latency\.link_ns"):
        Rack(settings={"latency.link": 3})
    with pytest.raises(InputError, match="shots must be"):
        Rack().run("dec", shots=2.5)


def test_saved_records_open_without_pickle_and_replay(tmp_path):
    options = ["run", "dec", "--backend", "local", "--shots", 500, "--batch", 200]
    result = cli_json(*options, "--set", "latency.link_ns=400", "--out", tmp_path / "out")
    with np.load(tmp_path / "out", allow_pickle=False) as archive:
        saved = dict(archive)
    assert saved["data"].mean(axis=0).tolist() == result["data"]
    assert saved["ancillas"].mean(axis=0).tolist() == result["ancillas"]
    assert json.loads(str(saved["summary"]))["digest"] == result["digest"]
    assert {"qecloop", "numpy", "ray"} <= set(json.loads(str(saved["versions"])))
    (tmp_path / "rack.toml").write_text(str(saved["rack"]))
    again = cli_json(*options, "--rack", tmp_path / "rack.toml", "--seed", saved["seed"])
    assert again["digest"] == result["digest"]


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    def fill_the_disk():
        with replacing(tmp_path / "out") as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("whole")
    with pytest.raises(InputError, match="No space left"):
        fill_the_disk()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out": "whole"}
