"""The rack on Ethernet, driven by our own host."""

import contextlib
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from emulator.paper.bitflip.pulses import Pulses
from emulator.paper.rack import load_rack
from emulator.programs.assembler import Assembler, LineAssembler
from protocol.isa.instructions import Compare, Op, RamOperation
from protocol.isa.sequence import Sequence
from qecloop import EthernetRack, InputError
from tests.host import REGISTERS, Host, discover, lab, running, words
from tests.support import (
    COMMAND,
    QGL,
    ROOT,
    assert_near,
    circuit,
    namespaces,
    pause,
    refused,
    turn,
    write_program,
)

BASE = "127.0.8.10"
APS1 = "127.0.8.11"


@contextlib.contextmanager
def standing_in(**options):
    with EthernetRack(base=BASE, backend="local", seed=1, **options) as rack, lab(BASE) as hosts:
        yield rack, hosts


@pytest.fixture
def bench():
    with standing_in() as pair:
        yield pair


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_discovery(bench):
    assert discover(APS1) == {APS1}
    assert discover("127.255.255.255") == set(bench[0].addresses.values())
    assert discover(APS1, port=0) == set()


def test_status_registers_spi_and_flash(bench):
    aps, tdm = bench[1]["APS1"], bench[1]["TDM"]
    head, *status = aps.ask(0x37000000, 0)
    assert (head, len(status), status[1], status[6] & 3) == (0x97000010, 16, 0xBADDA555, 3)
    assert (aps.is_tdm, tdm.is_tdm, aps.get(0), aps.get(30)) == (
        False,
        True,
        0xCF000000,
        0x3F800000,
    )
    for host, register in ((aps, 34), (aps, 22), (tdm, 8), (tdm, 34 - 32)):
        host.set(register, 77)
    assert [aps.get(34), aps.get(22) == 77, tdm.get(8 + 32), tdm.get(2)] == [77, False, 77, 0]
    assert aps.ask(0xA3000002, 0, 0xC9120005, 0xFF000000) == (0x83000000,)
    for entry, byte in ((0xD0018191, 0x80), (0xD0018190, 0), (0xC1010085, 0x12), (0xC0010085, 0)):
        aps.ask(0xA3000005, 0, *[entry] * 4, 0xFF000000)
        assert aps.ask(0x33000001, 0) == (0x93000001, byte << 24)
    assert aps.ask(0x32000004, 0xFF0000)[3] == 0x7F00080B
    assert aps.ask(0xA2010000, 0xFF0000) == aps.ask(0xA2000001, 0xFF0000, 5) == (0x82000000,)
    assert aps.ask(0x32000002, 0xFF0000) == (0x92000002, 5, 0xFFFFFFFF)


def test_memory_is_sparse_and_an_unmapped_address_is_refused(bench):
    aps, values = bench[1]["APS1"], [*range(70_000)]
    aps.write(0x3FF00FF0, values)
    assert aps.read(0x3FF00FF0 + 4 * 65_000, 1000) == values[65_000:66_000]
    assert aps.read(0x30000000, 2) == aps.read(0x50000000, 2) == [0, 0]
    assert aps.ask(0x01000001, 0x50000000, 1) == (0x01210001, 0x50000000)
    assert bench[1]["TDM"].ask(0x81000001, 0, 1) == (0x81210001, 0)
    statuses = [
        aps.ask(0x8100FFFC, 0x21000000 + (n << 18), *[0] * 0xFFFC)[0] >> 16 for n in range(257)
    ]
    assert (statuses[0], statuses[-1]) == (0x8181, 0x8141)


def test_firmware_is_refused(bench):
    rack, hosts = bench
    assert hosts["APS1"].ask(0xA2010000, 0x10000) == (0x82010000,)
    assert hosts["APS1"].ask(0xA5000002, 0, 1, 2) == (0x85010000,)
    assert hosts["APS1"].ask(0x26000000, 0) == ()
    assert rack.status()["messages"] == ["APS1 refuses to change its firmware, as it has none"] * 3


def agrees_with_play(segments, rack, folder):
    shots = segments[-1]["shot"] + 1
    records = rack.play(folder, shots=shots, seed=segments[0]["seed"], records=True).records
    for each in segments:
        rows = {
            name[9:]: a[each["shot"], each["segment"]]
            for name, a in records.items()
            if name.startswith("readouts_")
        }
        assert each["readouts"] == {
            qubit: row[row >= 0].tolist() for qubit, row in rows.items() if row.max() >= 0
        }
    return records["end_ns"].shape[1]


def test_one_upload_after_another_plays_what_play_does(bench, noisy):
    rack, hosts = bench
    for number, name in enumerate(["dec", "rabi", "rec", "loops"]):
        with running(hosts, QGL / name) as master:
            master.trigger(100)
        segments = rack.read(100, 60)
        length = agrees_with_play(segments, noisy, QGL / name)
        assert [(s["run"], s["shot"], s["segment"], s["stall"]) for s in segments] == [
            (number, *divmod(n, length), None) for n in range(100)
        ]
    assert (rack.read(), rack.status()["triggers"]) == ([], 400)


def test_the_timer_triggers_until_it_is_stopped(bench, noisy):
    rack, hosts = bench
    started = time.monotonic()
    with running(hosts, QGL / "rabi", "internal", 0.002):
        segments = rack.read(60, 60)
    assert rack.status()["triggers"] <= (time.monotonic() - started) / 0.002
    assert len(segments) == 60
    agrees_with_play(segments, noisy, QGL / "rabi")
    triggers = rack.status()["triggers"]
    time.sleep(0.05)
    assert rack.status()["triggers"] == triggers


def test_sequencers_trigger_themselves_without_a_processor(bench):
    rack, hosts = bench
    pair = hosts["APS4"], hosts["APS6"]
    for host, path in zip(pair, sorted((QGL / "rabi").glob("*.aps2")), strict=True):
        host.load(path), host.source("software"), host.run()
    for host in pair * 3:
        host.trigger()
    assert rack.status()["triggers"] == 3
    pair[0].source("external"), pair[1].source("internal", 0.001)
    assert [each["segment"] for each in rack.read(6, 60)] == [*range(6)]


@pytest.mark.parametrize(
    ("scales", "half_turns"), [((0.5, 0.5), 0.5), ((0.5, 1), 0.75), ((0, 0), 0)]
)
def test_channel_scales_shape_the_pulses_of_a_run_in_progress(tmp_path, scales, half_turns):
    folder = circuit(tmp_path, [turn("At", 1), Pulses(load_rack()).readout(["At"])])
    with standing_in(ideal=True) as (rack, hosts), running(hosts, folder) as master:
        master.trigger(50)
        hosts["APS4"].scale(*scales)
        master.trigger(2000)
        segments = rack.read(2050, 60)
    results = [each["readouts"]["At"][0] for each in segments]
    assert ([each["shot"] for each in segments], results[:50]) == ([*range(2050)], [1] * 50)
    assert_near(np.mean(results[50:]), np.sin(np.pi / 2 * half_turns) ** 2, 2000)


def test_a_triggered_waveform_is_a_shot_for_each_trigger(bench):
    rack, aps = bench[0], bench[1]["APS1"]
    aps.write(0, [0x01000100] * 4)
    code = (0xA1006100, 0), (0x21004000, 0), (0x0D000000, 1 << 24), (0x60000000, 1)
    aps.write(0x20000000, [half for high, low in code for half in (low, high)])
    aps.source("software"), aps.run(), aps.trigger(2)
    assert [(each["shot"], each["stall"]) for each in rack.read(2, 60)] == [(0, None), (1, None)]


def test_the_trigger_word_shows_what_was_broadcast(bench):
    rack, hosts = bench
    with running(hosts, QGL / "rabi") as master:
        master.trigger(12)
        last = [each["readouts"]["At"][0] for each in rack.read(12, 60)[-2:]]
        assert master.get(11).to_bytes(4) == bytes([0xFE, last[0], 0xFE, last[1]])
    with running(hosts, QGL / "dec") as master:
        for _ in range(8):
            master.trigger()
            (segment,) = rack.read(1, 60)
            assert master.get(11) == (
                sum(segment["readouts"][q][0] for q in ("D1", "D2", "D3")) > 1
            )


def test_a_bad_program_is_reported_as_play_does_and_the_next_runs(tmp_path):
    path = shutil.copytree(QGL / "rabi", tmp_path / "bad") / "Rabi-APS4.aps2"
    raw = path.read_bytes()
    path.write_bytes(raw[:38] + (0xF << 60).to_bytes(8, "little") + raw[46:])
    with standing_in(ideal=True) as (rack, hosts):
        for folder in (path.parent, QGL / "stuck", QGL / "rabi"):
            with running(hosts, folder) as master:
                master.trigger()
    stalled, good = rack.read()
    said = refused("play", path.parent).partition(".aps2")[2].strip()
    assert rack.status()["messages"][0] == f"error: APS4's upload{said}"
    assert stalled["stall"].startswith("TDM ")
    assert "address 12" in stalled["stall"]
    assert (good["run"], good["stall"], rack.status()["stalls"]) == (2, None, 1)


def test_a_slow_emulator_says_so_and_keeps_a_bounded_backlog(bench):
    rack, hosts = bench
    with running(hosts, QGL / "rabi", "internal", 1e-8):
        until(lambda: any("behind" in each for each in rack.status()["messages"]))
        assert rack.status()["missed"] > 0 < rack.status()["behind"] <= 100_000
    until(lambda: rack.read() is None or not rack.status()["behind"])


def test_the_server_outlives_what_hosts_do_wrong(bench):
    rack, hosts = bench
    aps = hosts["APS4"]
    for byte in words(0x11000001, REGISTERS + 4 * 30):
        aps.link.sendall(bytes([byte]))
        time.sleep(0.002)
    assert aps.link.recv(100)[8:] == words(0x3F800000)
    with socket.create_connection(("127.0.8.14", 47950), 5) as second:
        assert second.recv(1) == b""
    aps.link.sendall(words(0x8100FFFC, 0x20000000, 1, 2, 3))
    aps.link.close()
    for seed in range(12):
        with (
            socket.create_connection(("127.0.8.14", 47950), 5) as link,
            contextlib.suppress(OSError),
        ):
            link.sendall(random.Random(seed).randbytes(300_000))
            link.shutdown(socket.SHUT_WR)
            while link.recv(1 << 20):
                pass
    hosts["APS4"] = Host("127.0.8.14")
    with running(hosts, QGL / "rabi") as master:
        master.trigger()
    assert rack.read(1, 60)[0]["readouts"].keys() == {"At"}


def test_a_reset_datagram_frees_the_stream(bench):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 47951))
        udp.sendto(b"\2", (APS1, 47951))
    with Host(APS1).link:
        assert bench[0].status()["modules"][1]["client"]


def test_addresses_are_loopback_unless_allowed_and_may_come_from_the_rack():
    assert "--allow-remote" in refused("serve", "ethernet", "--base", "192.0.2.10")
    assert "IPv4" in refused("serve", "ethernet", "--base", "rack")
    assert "of its own" in refused("serve", "ethernet", "--set", "ethernet.APS2=127.0.0.10")
    moved = EthernetRack(settings={"ethernet.APS2": "127.0.9.1"}).addresses
    assert (moved["TDM"], moved["APS2"], moved["APS9"]) == ("127.0.0.10", "127.0.9.1", "127.0.0.19")


def test_a_clash_with_the_driver_points_to_the_script():
    with socket.socket(type=socket.SOCK_DGRAM) as driver:
        driver.bind((APS1, 47951))
        with pytest.raises(InputError, match="deploy/ethernet-lab"), EthernetRack(base=BASE):
            pass


@pytest.mark.parametrize("name", ["out.jsonl", "out.npz"])
def test_the_command_streams_and_saves(tmp_path, name):
    command = [*COMMAND, "serve", "ethernet", "--base", BASE, "--backend", "local", "--out", name]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with subprocess.Popen(command, **pipes) as server:
        try:
            assert server.stderr.readline().startswith("Serving 10 modules")
            with lab(BASE) as hosts, running(hosts, QGL / "rabi") as master:
                master.trigger(30)
        finally:
            server.send_signal(signal.SIGINT)
        out, _ = server.communicate(timeout=60)
    lines = [json.loads(line) for line in out.splitlines()]
    assert (server.returncode, len(lines)) == (0, 30)
    if name.endswith("npz"):
        with np.load(tmp_path / name) as saved:
            assert saved["readouts_At"].tolist() == [line["readouts"]["At"] for line in lines]
    else:
        assert (tmp_path / name).read_text() == out


IN_THE_LAB = """
import os, sys
from tests.host import discover, lab, running
assert len(discover("10.78.0.255", "0.0.0.0")) == 10
with lab(os.environ["BASE"]) as hosts, running(hosts, sys.argv[1]) as master:
    master.trigger(25)
sys.exit(7)
"""


@pytest.mark.ray
@namespaces
def test_the_lab_script_joins_a_host_to_the_rack_on_ray(tmp_path, noisy):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [ROOT / "deploy" / "ethernet-lab", "--out", tmp_path / "out.jsonl", "--"]
    command += [sys.executable, "-c", IN_THE_LAB, QGL / "dec"]
    done = subprocess.run(command, cwd=ROOT, env={**os.environ, "PATH": path}, timeout=200)
    segments = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert (done.returncode, len(segments)) == (7, 25)
    agrees_with_play(segments, noisy, QGL / "dec")


def waveform_mode(host, a, b, mhz=0.0, continuous=False):
    """The registers and program of the driver's set_waveform and set_run_mode."""
    for channel, samples in enumerate((a, b)):
        if samples:
            host.write(
                0x10000000 * channel, [s & 0x3FFF | (s & 0x3FFF) << 16 for s in samples[::2]]
            )
        host.set(32 + channel, len(samples))
    plays = [(0x0D, a)] if len(a) == len(b) else [(0x04, a), (0x09, b)]
    code = [0xA1006100 << 32 | round(mhz / 300 % 4 * 2**28)]
    code += [0x91008000 << 32] if continuous else [0xA1002100 << 32, 0x21004000 << 32]
    code += [head << 56 | len(samples) // 4 - 1 << 24 for head, samples in plays if samples]
    code += [0x60 << 56 | 1 + continuous, *[2**64 - 1] * (len(code) % 2 == 0)]
    host.write(0x20000000, [half for word in code for half in (word % 2**32, word >> 32)])
    host.source("system"), host.run()


PI_CODES = round(17.139 / 40 * 8191)


@pytest.mark.parametrize(
    ("a", "b", "mean"),
    [
        ([PI_CODES] * 48, [], 1),
        ([PI_CODES] * 48, [0] * 16, 1),
        ([0] * 24, [PI_CODES] * 48, 1),
        ([2 * PI_CODES] * 48, [0] * 24, 0),
    ],
)
def test_a_triggered_waveform_has_its_frequency_and_loops_on_its_own(tmp_path, a, b, mean):
    code = LineAssembler("APS6")
    for number in range(4):
        code.emit(Op.WAIT if number else Op.NOP)
        code.play([pause(100), Pulses(load_rack()).readout(["At"])])
    folder = write_program(tmp_path, {"APS6": code.finish()})
    with standing_in(ideal=True) as (rack, hosts):
        waveform_mode(hosts["APS4"], a, b, -53)
        with running(hosts, folder) as master:
            master.trigger(12)
        assert [each["readouts"]["At"] for each in rack.read(12, 60)] == [[mean]] * 12
        assert rack.status()["messages"] == []


def test_continuous_wave_mode_is_an_error_at_once_for_that_module_alone(bench):
    rack, hosts = bench
    waveform_mode(hosts["APS1"], [100] * 8, [100] * 8, continuous=True)
    (message,) = rack.status()["messages"]
    assert message.startswith("error: APS1's upload never waits for the trigger")
    with running(hosts, QGL / "rabi") as master:
        master.trigger(3)
    assert [each["stall"] for each in rack.read(3, 60)] == [None] * 3


def storing(folder):
    """The processor keeps the first result, a 1, so the sequencer's load gets the second, a 0."""
    read = Pulses(load_rack()).readout(["At"])
    drive, probe, processor = LineAssembler("APS4"), LineAssembler("APS6"), Assembler()
    for code in (drive, probe):
        code.play([turn("At", 1), read, turn("At", 1), read])
        code.load_input()
        skip = code.jump_if(Compare.EQUAL, 0)
        code.play([turn("At", 1)])
        code.land(skip)
        code.play([read])
    processor.load_input()
    processor.emit(Op.RAM, RamOperation.STORE, address=1)
    processor.load_input()
    programs = {"APS4": drive, "APS6": probe, "TDM": processor}
    return write_program(folder, {name: code.finish() for name, code in programs.items()})


def restart(hosts, names, start_processor=True):
    for name in (*names, *["TDM"] * start_processor):
        hosts[name].run()
    hosts["TDM"].trigger()
    for name in (*names, "TDM"):
        hosts[name].stop()


def test_the_processors_program_runs_whenever_it_is_started_and_only_then(tmp_path):
    with standing_in(ideal=True) as (rack, hosts):
        with running(hosts, storing(tmp_path)) as master:
            master.trigger()
        for start_processor in (True, False, True):
            restart(hosts, ["APS4", "APS6"], start_processor)
        assert [each["readouts"]["At"][-1] for each in rack.read(4, 60)] == [0, 0, 1, 0]
        assert "TDM only forwards, as its program was not started" in rack.status()["messages"]


@pytest.mark.parametrize("left_over", ["a sequencer's file", "never triggered"])
def test_a_bad_or_unused_processor_program_spoils_no_later_run(bench, noisy, left_over):
    rack, hosts = bench
    with running(hosts, QGL / "dec") as master:
        if left_over == "a sequencer's file":
            raw = Sequence.unpack((QGL / "dec" / "program-APS1.aps2").read_bytes()).words
            master.write(0x20000000, np.frombuffer(raw, "<u4").tolist())
            master.trigger()
    with running(hosts, QGL / "rabi") as master:
        master.trigger(22)
    agrees_with_play(segments := rack.read(22, 60), noisy, QGL / "rabi")
    assert [each["stall"] for each in segments] == [None] * 22
    errors = [each for each in rack.status()["messages"] if each.startswith("error: TDM's upload")]
    assert len(errors) == (left_over == "a sequencer's file")


def test_an_older_processor_program_is_warned_of(bench, tmp_path):
    rack, hosts = bench
    newer = shutil.copytree(QGL / "dec_echoed", tmp_path / "newer")
    (newer / "program-TDM.aps2").unlink()
    for folder, warned in ((QGL / "dec", False), (QGL / "dec", False), (newer, True)):
        with running(hosts, folder) as master:
            master.trigger()
        assert len(rack.read(1, 60)) == 1
        assert any("older than" in each for each in rack.status()["messages"]) == warned
