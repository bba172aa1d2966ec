"""Waits and idle rounds, against a queueing calculation that shares no code with the emulator."""

import random
from dataclasses import dataclass
from fractions import Fraction
from itertools import count

import pytest

from tests.programs.circuits.support import ROUND_NS, generated, run
from tests.programs.circuits.tasks.test_programs import as_one_task

READOUT = 880  # a round of these programs is one readout
RECEIVER = 20  # from a readout's end until the processor has it
TO_DECODER = RECEIVER + 50  # with the processor's store
LAST_STEP = Fraction(10, 3)  # which follows a wait that ends its task


@dataclass
class Task:
    """Plays `before` rounds, asks for its verdict, plays `after` rounds, and waits."""

    patches: list[int]
    before: int
    after: int


def random_tasks(draw, patches):
    return [
        Task(
            draw.sample(range(patches), draw.choice([1, 1, 2])),
            draw.randint(1, 6),
            draw.choice([0, 3, 20]),
        )
        for _ in range(3 * patches)
    ]


def text_of(tasks):
    def rounds(patches, passes, tag=""):
        detectors = "".join(f"DETECTOR rec[-{n + 1}]\n" for n in range(len(patches)))
        body = f"TICK\nMR(0) {' '.join(map(str, patches))}\n{detectors}"
        return f"REPEAT{tag} {passes} {{\n{body}}}\n" * bool(passes)

    text = ""
    for number, task in enumerate(tasks):
        for patch in task.patches if task.patches[1:] else ():
            text += rounds([patch], 1, "[idle]")
        text += "REPEAT[task] 1 {\n" + rounds(task.patches, task.before)
        text += f"OBSERVABLE_INCLUDE({number}) rec[-1]\nTICK[ask=L{number}]\n"
        text += rounds(task.patches, task.after)
        text += rounds(task.patches, 1, f"[until=L{number}]") + "}\n"
    return text


def calculate(tasks, workers, job_ns, schedule):
    """Returns the rounds of each wait and of each idle block. It starts one job at a time."""
    ends, waits, idles, free = {}, {}, {}, [0] * workers
    while len(ends) < len(tasks):
        queue = []
        for number, task in enumerate(tasks):
            earlier = [
                max((n for n in range(number) if patch in tasks[n].patches), default=None)
                for patch in task.patches
            ]
            if number in ends or any(n is not None and n not in ends for n in earlier):
                continue
            arrivals = [ends.get(n, 0) for n in earlier]
            start = arrivals[0]
            if task.patches[1:]:
                meeting = max(arrivals) + READOUT
                idles[number] = [-((time - meeting) // READOUT) for time in arrivals]
                start = max(t + n * READOUT for t, n in zip(arrivals, idles[number], strict=True))
            asked = start + task.before * READOUT
            queue.append((asked + TO_DECODER, number, asked + task.after * READOUT))
        now = max(min(free), min(queue)[0])
        ready = [job for job in queue if job[0] <= now]
        urgent = [job for job in ready if schedule == "critical" and job[2] + TO_DECODER <= now]
        _, number, waiting = min(urgent or ready)
        free[free.index(min(free))] = answer = now + job_ns
        # A pass is the last if the answer is in when the processor has the round before it.
        waits[number] = 1 + next(n for n in count() if waiting + n * READOUT + RECEIVER >= answer)
        ends[number] = waiting + waits[number] * READOUT + LAST_STEP
    return [waits[n] for n in sorted(waits)], [own for n in sorted(idles) for own in idles[n]]


@pytest.mark.parametrize("seed", range(8))
def test_waits_and_idles_equal_a_queueing_calculation(noisy, seed):
    draw = random.Random(seed)
    tasks, workers, job_ns = (
        random_tasks(draw, 6),
        draw.choice([1, 2]),
        draw.randrange(3000, 9000, 10),
    )
    for schedule in ("fifo", "critical"):
        keys = {"decoder": {"workers": workers, "job_ns": job_ns, "schedule": schedule}}
        result = run(noisy, text_of(tasks), shots=3, settings=keys)
        rounds = [[own["rounds"] for own in blocks] for blocks in (result.waits, result.idles)]
        assert tuple(rounds) == calculate(tasks, workers, job_ns, schedule)
        assert result.completed == 3


def test_the_schedules_differ_on_such_tasks():
    tasks = random_tasks(random.Random(1), 6)
    assert calculate(tasks, 1, 5000, "fifo") != calculate(tasks, 1, 5000, "critical")


@pytest.mark.parametrize("window", [None, (2, 2)])
def test_with_a_worker_each_independent_tasks_take_as_long_as_one(noisy, window):
    def duration(copies, workers):
        text = text_of([Task([patch], 9, 0) for patch in range(copies)])
        keys = {"decoder.workers": workers, "decoder.job_ns": 1500, "decoder.detector_ns": 30}
        return run(noisy, text, shots=2, settings=keys, window=window).duration_ns

    assert duration(1, 1) == duration(7, 7) < duration(7, 2)


def test_a_wide_job_costs_more_than_a_narrow_one(noisy):
    text = text_of([Task([0], 10, 0), Task([1, 2], 10, 0)])
    keys = {"decoder.workers": 2, "decoder.job_ns": 1000, "decoder.detector_ns": 100}
    result = run(noisy, text, shots=1, settings=keys, records=True)
    narrow, wide = result.records["reaction_ns"][0]
    assert wide - narrow == 100 * (2 * 11 - 10)  # the wide task's idle rounds count too


@pytest.mark.parametrize(("workers", "keeps_up"), [(2, False), (4, None)])
def test_the_load_is_that_of_the_patches_that_play_together(noisy, workers, keeps_up):
    def load(text):
        keys = {"decoder": {"workers": workers, "job_ns": READOUT}}
        result = run(noisy, text, shots=1, settings=keys, window=(2, 2))
        return result.decoder_load, result.keeps_up

    def rounds(patch):
        result = f"OBSERVABLE_INCLUDE({patch}) rec[-1]\n"
        return f"REPEAT[task] 1 {{\nREPEAT 60 {{\nMR(0) {patch}\nDETECTOR rec[-1]\n}}\n{result}}}\n"

    # Each patch brings a job of one round's time in every two rounds.
    together = load("".join(map(rounds, range(6))))
    in_turn = load("".join(f"{rounds(patch)}X {patch} {patch + 1}\n" for patch in range(6)))
    assert together == (pytest.approx(6 / 2 / workers, rel=0.05), keeps_up)
    assert in_turn == (pytest.approx(1 / 2, rel=0.05), None)  # no patch gains from more workers


@pytest.mark.parametrize(
    "keys",
    [{}, {"decoder.round_ns": 20_000, "decoder.workers": 40}, {"faults.links.X6A.rate_mbps": 3}],
)
def test_a_memory_has_the_same_loads_within_a_task(noisy, keys):
    circuit = generated("memory", rounds=60)
    plain, wrapped = (
        run(noisy, text, 2, settings=keys) for text in (circuit, as_one_task(circuit))
    )
    assert wrapped.decoder_load == pytest.approx(plain.decoder_load, rel=0.03)
    assert wrapped.link_mbps["X6A"] == pytest.approx(plain.link_mbps["X6A"], rel=0.03)
    assert wrapped.keeps_up is (False if keys else None)


def test_an_overloaded_pool_fails_its_shots_soon(noisy):
    text = text_of([Task([0], 4, 0)] * 5)
    result = run(noisy, text, 1, settings={"decoder.job_ns": 40_000}, window=(2, 2))
    assert (result.failed, result.keeps_up) == (1, False)


def test_without_windows_the_requests_make_the_load(noisy):
    text, keys = text_of([Task([patch], 100, 0) for patch in range(4)]), {"decoder.workers": 4}
    result = run(noisy, text, shots=1, settings=keys)
    assert result.decoder_load == pytest.approx(6500 / result.duration_ns, rel=0.01)


def test_a_request_pays_one_hop_for_the_rounds_of_another_node(noisy):
    def reaction(hop_ns):
        text = text_of([Task([0], 1, 0), Task([1], 1, 0), Task([0, 1], 2, 0)])
        keys = {"decoder": {"nodes": 2, "workers": 2, "hop_ns": hop_ns}}
        return run(noisy, text, shots=1, settings=keys, records=True).records["reaction_ns"][0]

    assert [*(reaction(5000) - reaction(0))] == [0, 0, 5000]


def test_the_critical_schedule_takes_a_waiting_tasks_windows_first(noisy):
    """Patch 0 waits after 12 rounds, while five others keep the one worker overloaded."""

    def wait_ns(schedule):
        text = text_of([Task([0], 12, 0), *(Task([patch], 40, 0) for patch in range(1, 6))])
        keys = {"decoder": {"job_ns": 2000, "schedule": schedule}}
        result = run(noisy, text, shots=1, settings=keys, window=(3, 3), records=True)
        return result.records["reaction_ns"][0, 0]

    # Each patch gives out a window after rounds 6, 9 and 12, and the worker is busy from the first.
    start = 6 * READOUT - 12 * READOUT
    assert wait_ns("fifo") == pytest.approx(start + (3 * 6 + 1) * 2000, abs=500)
    # When the wait begins, the third job is under way, and the first was that patch's own.
    assert wait_ns("critical") == pytest.approx(start + (3 + 2 + 1) * 2000, abs=500)


def test_utilization_is_the_share_of_the_time_in_jobs(noisy):
    keys = {"decoder.workers": 3, "decoder.job_ns": 4000}
    result = run(noisy, generated("machine", patches=3, steps=2), shots=4, settings=keys)
    jobs = len(result.waits) + 3  # and one for each patch's readout
    at_hand = result.duration_ns + TO_DECODER + 4000
    assert result.utilization["decoder"] == pytest.approx(jobs * 4000 / 3 / at_hand, rel=0.02)
    assert ROUND_NS <= result.round_ns < ROUND_NS + 400  # a few rounds follow a feedback's stall
