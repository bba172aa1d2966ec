"""Small hand-assembled programs: the instruction set, the diagnosis, and the limits."""

from random import Random

import numpy as np
import pytest

from emulator.paper.bitflip.pulses import Pulses
from emulator.paper.rack import load_rack
from emulator.programs.assembler import Assembler, LineAssembler, Step
from protocol.isa.instructions import Compare, Function, Modulator, Op, RamOperation
from protocol.isa.sequence import Sequence
from protocol.wire.frames import Pulse
from qecloop import InputError
from tests.support import QGL, assert_near, circuit, cli, pause, turn, write_program

PULSES = Pulses(load_rack())
READ_AT = PULSES.readout(["At"])


def play(rack, folder, shots=8, settings=None, **lines):
    """Each keyword names a line, and is a function that fills its assembler."""
    sequences = {}
    for name, fill in lines.items():
        code = Assembler() if name == "TDM" else LineAssembler(name)
        fill(code)
        sequences[name] = code.finish()
    return rack.play(
        write_program(folder, sequences), shots=shots, seed=1, settings=settings or {}, records=True
    )


@pytest.mark.parametrize(
    ("comparison", "holds"),
    [
        (Compare.EQUAL, [2]),
        (Compare.NOT_EQUAL, [0, 1, 3]),
        (Compare.GREATER, [3]),
        (Compare.LESS, [0, 1]),
    ],
)
def test_each_shot_takes_its_own_branch(ideal, tmp_path, comparison, holds):
    steps = [turn("At", 0.5), turn("Ab", 0.5), PULSES.readout(["At", "Ab"])]

    def branch(code):
        code.load_input()
        skip = code.jump_if(comparison, 2)
        code.marker(2, 1)
        code.land(skip)

    lines = dict.fromkeys(["APS4", "APS5", "APS6", "APS7"], lambda code: code.play(steps))
    records = play(ideal, tmp_path, 200, APS1=branch, **lines).records
    words = records["readouts_At"][:, 0, 0] + 2 * records["readouts_Ab"][:, 0, 0]
    assert set(words) == {0, 1, 2, 3}
    assert ((records["marker_count_APS1_2"][:, 0] < 0) == np.isin(words, holds)).all()


def marking_subroutine(code, marks):
    over = code.jump()
    with code.repeat(marks):
        code.marker(0, 1)
    code.emit(Op.RETURN)
    code.land(over)
    return over + 1


def test_a_call_keeps_the_callers_repeat_counter(ideal, tmp_path):
    def nested(code):
        start = marking_subroutine(code, 3)
        with code.repeat(5):
            code.emit(Op.CALL, address=start)

    assert play(ideal, tmp_path, APS1=nested).segments[0]["markers"][0]["mean_count"] == 15


def test_shots_that_meet_keep_their_own_repeat_counters(ideal, tmp_path):
    def uneven(code):
        start = marking_subroutine(code, 2)
        code.load_input()
        code.emit(Op.LOAD_REPEAT, value=0)
        skip = code.jump_if(Compare.EQUAL, 0)
        code.emit(Op.LOAD_REPEAT, value=2)
        code.land(skip)
        code.load_input()
        code.emit(Op.REPEAT, address=code.emit(Op.CALL, address=start))

    steps = [turn("At", 0.5), READ_AT, pause(2000), READ_AT]
    lines = dict.fromkeys(["APS4", "APS6"], lambda code: code.play(steps))
    records = play(ideal, tmp_path, 50, APS1=uneven, **lines).records
    pairs = zip(records["readouts_At"][:, 0, 0], records["marker_count_APS1_0"][:, 0], strict=True)
    assert set(pairs) == {(0, 2), (1, 6)}


def test_a_word_that_is_sent_twice_on_purpose_is_not_wrong(ideal, tmp_path):
    def vote_twice(code):
        code.load_input()
        code.emit(Op.RAM, RamOperation.STORE, address=1)
        for _ in range(2):
            code.emit(Op.CUSTOM, Function.MAJORITY, value=1, address=2)

    def read_twice(code):
        for _ in range(2):
            code.emit(Op.RAM, RamOperation.INVALIDATE, address=2, value=1)
            code.load_ram(2, 1)

    lines = {"APS6": lambda code: code.play([READ_AT]), "TDM": vote_twice, "APS1": read_twice}
    script = {
        "faults.links.APS1.script": [{"message": 0, "action": "corrupt", "bit": 0, "shot": 3}]
    }
    result = play(ideal, tmp_path, settings=script, **lines)
    assert (result.completed, result.acted_on_wrong_word) == (8, 1)


def test_a_frame_change_turns_the_next_pulses_axis(ideal, tmp_path):
    def drive(code):
        code.play([turn("At", 0.5)])
        code.emit(Op.MODULATOR, Modulator.UPDATE_FRAME, select=1, value=(1 << 28) // 3)
        code.play([turn("At", 0.5)])

    result = play(ideal, tmp_path, 4000, APS4=drive, APS6=lambda c: c.play([pause(80), READ_AT]))
    assert_near(result.segments[0]["last"]["At"], np.cos(np.pi / 3) ** 2, 4000)


def test_a_detuning_gives_ramsey_fringes(ideal, tmp_path):
    half = turn("At", 0.5, detuning_mhz=0.1)
    program = circuit(tmp_path, [half, pause(3960), half, READ_AT])
    last = ideal.play(program, shots=20_000, seed=1).segments[0]["last"]["At"]
    assert_near(last, np.cos(np.pi * 0.4) ** 2, 20_000, slack=0.006)  # the pulses' own 40 ns


def test_five_seconds_of_idle_keep_exact_time(ideal, tmp_path):
    program = circuit(tmp_path, [turn("At", 1), Step(1_500_000_001, {}), READ_AT])
    records = ideal.play(program, shots=3, seed=1, records=True).records
    assert (records["end_ns"] == (5_000_001_640 * 6 + 20) / 6).all()
    assert (records["readouts_At"] == 1).all()


def test_a_thousand_cycles_keep_exact_time(noisy):
    assert noisy.run("rec", cycles=1000, shots=3, seed=1).duration_ns == 40 + 1000 * 2960 + 1600


def forever(code):
    code.emit(Op.GOTO, address=2)


def recurse(code):
    code.emit(Op.CALL, address=2)


def poll(code):
    code.play([READ_AT])
    code.load_input()
    forever(code)


def retrigger(code):
    code.emit(Op.GOTO, address=1)


@pytest.mark.parametrize(
    ("fill", "limit"),
    [(forever, "instructions"), (recurse, "call_depth"), (poll, "turns"), (retrigger, "segments")],
)
def test_an_endless_program_stops_at_its_limit(ideal, tmp_path, fill, limit):
    result = play(ideal, tmp_path, settings={f"limits.{limit}": 37}, APS6=fill)
    assert result.failed == 8
    assert "37" in result.failures[0]["reason"]
    assert f"raise limits.{limit}" in result.failures[0]["reason"]


def test_a_conditional_return_on_an_empty_stack_fails_its_shots(ideal, tmp_path):
    def fill(code):
        code.emit(Op.CMP, Compare.EQUAL, value=0)
        code.emit(Op.RETURN)

    (failure,) = play(ideal, tmp_path, APS1=fill).failures
    assert failure["component"] == "APS1"
    assert "instruction 3: RETURN on an empty stack" in failure["reason"]


def test_a_wait_that_nothing_can_end_is_the_root_cause(ideal, tmp_path):
    def reader(code):
        code.load_ram(77, 1)
        code.play([READ_AT])

    result = play(
        ideal,
        tmp_path,
        APS1=lambda code: code.load_input(),
        APS6=reader,
        TDM=lambda c: c.load_input(),
    )
    assert [(each["component"], each["root_cause_of"]) for each in result.failures] == [
        ("APS6", 8),
        ("APS1", 0),
        ("TDM", 0),
    ]
    assert (
        "address 77, which the processor's program never broadcasts" in result.failures[0]["reason"]
    )
    assert "input queue" in result.failures[1]["reason"]


def leave_a_word(code):
    code.play([READ_AT, READ_AT])
    code.load_input()


def into_padding(code):
    code.land(code.jump())
    code.emit(Op.NOP)


@pytest.mark.parametrize(
    ("line", "fill", "warning"),
    [
        ("APS6", leave_a_word, "input words unread"),
        ("APS4", lambda code: code.play([turn("At", 1, detuning_mhz=90)]), "addresses no qubit"),
        (
            "APS6",
            lambda code: code.play([Step(480, {"APS6": Pulse(0, b"\0\x10\0\0", 480, 0, 0)})]),
            "no known tone",
        ),
        ("APS6", into_padding, "jumps into padding"),
    ],
)
def test_a_suspect_program_earns_a_warning(ideal, tmp_path, line, fill, warning):
    (found,) = play(ideal, tmp_path, **{line: fill}).warnings
    assert found["component"] == line
    assert warning in found["text"]


def test_unread_words_are_harmless_in_a_program_that_loads_none(ideal, tmp_path):
    assert play(ideal, tmp_path, APS6=lambda code: code.play([READ_AT, READ_AT])).warnings == []


LIMITS = {"limits.instructions": 2000, "limits.turns": 12, "limits.segments": 6}


def survives(rack, folder):
    """A program is refused as input, or else every shot is accounted for, at any batch size."""
    try:
        results = [rack.play(folder, shots=4, seed=1, settings=LIMITS, batch=n) for n in (4, 1)]
    except InputError:
        return False
    for result in results:
        assert sum(each["root_cause_of"] for each in result.failures) == result.failed
    assert results[0].digest == results[1].digest
    return True


def test_arbitrary_bytes_in_a_program_neither_crash_nor_hang(noisy, tmp_path):
    ran = 0
    for random in map(Random, range(45)):
        sample = random.choice(["loops", "majority", "rec"])
        files = {
            file.stem.split("-")[1]: Sequence.unpack(file.read_bytes())
            for file in sorted((QGL / sample).glob("*.aps2"))
        }
        name = random.choice(sorted(files))
        words = bytearray(files[name].words)
        for _ in range(random.randint(1, 4)):
            words[random.randrange(min(len(words), 400))] = random.randrange(256)
        files[name] = Sequence(bytes(words), files[name].channels)
        ran += survives(noisy, write_program(tmp_path / sample, files))
        assert cli("disasm", tmp_path / sample / f"p-{name}.aps2").exit_code in (0, 2)
    assert 15 <= ran < 45


def random_line(random, name):
    code, step = LineAssembler(name), {"APS4": turn("At", 0.5), "APS6": READ_AT}[name]
    code.play([step])
    choices = [
        lambda: code.play([step]),
        lambda: code.idle(random.randint(1, 600)),
        lambda: code.marker(random.randrange(4), random.randint(1, 900)),
        code.load_input,
        lambda: code.emit(Op.CMP, random.randrange(4), value=random.randrange(2)),
        lambda: code.emit(
            random.choice([Op.GOTO, Op.CALL, Op.REPEAT]), address=random.randrange(14)
        ),
        lambda: code.emit(random.choice([Op.SYNC, Op.WAIT, Op.RETURN, Op.NOP])),
        lambda: code.emit(Op.LOAD_REPEAT, value=random.randrange(3)),
        lambda: code.emit(
            Op.MODULATOR, random.choice(list(Modulator)), select=1, value=random.randrange(900)
        ),
        lambda: code.land(code.jump_if(Compare.EQUAL, 1)),
    ]
    for _ in range(12):
        random.choice(choices)()
    return code.finish()


def test_a_random_program_gives_each_shot_what_it_gets_alone(noisy, tmp_path):
    ran = 0
    for random in map(Random, range(24)):
        lines = {name: random_line(random, name) for name in ("APS4", "APS6")}
        ran += survives(noisy, write_program(tmp_path, lines))
    assert ran >= 16


@pytest.mark.parametrize("limit", [10**6, 700])
@pytest.mark.parametrize("reloads", [False, True])
def test_skipped_passes_are_as_played_ones(ideal, tmp_path, monkeypatch, limit, reloads):
    """A loop that loads its own counter never ends, though one pass looks like any other."""

    def line(code):
        code.emit(Op.LOAD_REPEAT, value=400)
        into = code.jump()
        start = code.emit(Op.LOAD_REPEAT, value=399) if reloads else code.here
        code.land(into)
        code.unmodulated(Pulse(0, b"\x10\0\0\0", 6, 0, 0))
        code.emit(Op.REPEAT, address=start)

    def outcome(fewest):
        monkeypatch.setattr("emulator.instruments.sequencer.FEWEST_LOOPED_PULSES", fewest)
        monkeypatch.setattr("emulator.runtime.driver._RUNS", iter([7]))
        folder = write_program(tmp_path, {"APS4": sequence})
        settings = {"limits.instructions": min(limit, 2000 if reloads else limit)}
        result = ideal.play(folder, shots=2, seed=1, settings=settings, capture=tmp_path / "frames")
        return result.failed, (tmp_path / "frames").read_bytes()

    line(code := LineAssembler("APS4"))
    sequence = code.finish()
    skipped = outcome(1)
    assert skipped == outcome(np.inf)
    assert skipped[0] == 2 * (reloads or limit == 700)
