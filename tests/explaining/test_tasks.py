"""Shots of programs of tasks are traced and explained as they were played."""

import random
import re
from collections import Counter
from pathlib import Path

import pytest
import stim

from emulator.programs.circuits.experiments import Experiment
from emulator.reports.pages.shot_page import shot_page
from tests.explaining.support import NO_DECAY, check_chains, check_corrections, explained, text_of
from tests.explaining.test_stim_trace import NOISY_RACK, check_shots


class TaskWriter:
    """Writes tasks on repetition codes of distance 3. Patch n has the qubits from 6n on."""

    def __init__(self, patches):
        self.lines, self._count, self._latest, self.observables = [], 0, {}, 0
        for patch in range(patches):
            self.lines.append("REPEAT[task] 1 {")
            self.round(patch)
            self.lines.append("}")

    def _rec(self, result):
        return f"rec[{result - self._count}]"

    def round(self, patch, error=0):
        a, b, c, d, e = range(6 * patch, 6 * patch + 5)
        self.lines += [f"X_ERROR({error}) {a} {c} {e}", f"CX {a} {b} {c} {d}", "TICK"]
        self.lines += [f"CX {c} {b} {e} {d}", "TICK", f"MR {b} {d}"]
        earlier, self._count = self._latest.get(patch), self._count + 2
        for check in range(2):
            before = "" if earlier is None else self._rec(earlier + check)
            self.lines.append(
                f"DETECTOR({2 * check + 1}, {3 * patch}, 0) rec[{check - 2}] {before}"
            )
        self._latest[patch] = self._count - 2
        self.lines.append("TICK")

    def block(self, tag, patch, error=0):
        self.lines.append(f"REPEAT[{tag}] 1 {{")
        self.round(patch, error)
        self.lines.append("}")

    def task(self, patches, error=0, waits=None):
        """With `waits`, a spare qubit gives a verdict, for which rounds with that error wait."""
        self.lines.append("REPEAT[task] 1 {")
        if waits is not None:
            patch, k = patches[0], self.observables
            self.lines += [f"M {6 * patch + 5}", f"OBSERVABLE_INCLUDE({k}) rec[-1]", "TICK"]
            self._count, self.observables = self._count + 1, k + 1
            self.round(patch, error)
            self.block(f"until=L{k}", patch, waits)
            self.lines += [f"REPEAT[if=L{k}] 1 {{", f"X {6 * patch + 5}", "}"]
        for patch in patches:
            self.round(patch, error)
        self.lines.append("}")

    def text(self):
        for patch in sorted(self._latest):
            self.lines += ["REPEAT[task] 1 {", f"M {6 * patch} {6 * patch + 2} {6 * patch + 4}"]
            self._count += 3
            for check in range(2):
                records = (
                    f"rec[{check - 3}] rec[{check - 2}] {self._rec(self._latest[patch] + check)}"
                )
                self.lines.append(f"DETECTOR({2 * check + 1}, {3 * patch}, 0) {records}")
            self.lines += [f"OBSERVABLE_INCLUDE({self.observables + patch}) rec[-1]", "}"]
        return "\n".join(self.lines)


def random_tasks(seed):
    draw, writer = random.Random(seed), TaskWriter(3)
    for _ in range(6):
        patches = draw.sample(range(3), draw.choice([1, 2]))
        spare = 6 * patches[0] + 5
        retry = ["REPEAT[retry] 3 {", f"R {spare}", f"X_ERROR(0.3) {spare}", f"M {spare}"]
        retry += ["DETECTOR[postselect] rec[-1]", "}", f"X_ERROR(0.3) {spare}"]
        writer.task(patches, 0.05, 0.05 if len(patches) == 1 else None)
        if draw.random() < 0.4:
            writer.lines += ["REPEAT[task] 1 {", *retry, "}"]
            writer._count += 1
            writer.task(patches[:1], 0.05)
        if draw.random() < 0.6:
            writer.block("idle", patches[-1], 0.05)
    return writer.text()


def test_stim_gives_random_programs_of_tasks_the_recorded_events_and_flips():
    seen = Counter()
    for seed in range(10):
        settings = NOISY_RACK | {"decoder.nodes": 1 + seed % 2, "decoder.workers": 2}
        noise = "rack" if seed % 3 else "circuit"
        check_shots(random_tasks(seed), 5, seen, seed=seed, noise=noise, settings=settings)
    assert seen["shots"] >= 40
    assert not seen["padded"]
    kinds = "task", "idle", "wait", "retry", "flips", "readout error", "decay in a stall"
    assert min(seen[kind] for kind in kinds) > 5, seen


def three_places(noisy):
    """Patch 0 idles until patch 1 has waited for a verdict. One place has harmful noise."""
    writer = TaskWriter(2)
    writer.lines += ["REPEAT[task] 1 {", "Z_ERROR(0.5) 6 8 10", "X_ERROR(0.5) 11", "R 11", "}"]
    writer.block("idle", 0, 0.2 * (noisy == "idle block 1"))
    writer.task([1], waits=0.2 * (noisy == "wait 1, for L0, in task 4"))
    writer.task([0, 1], 0.2 * (noisy == "task 5"))
    return writer.text()


@pytest.mark.parametrize("place", ["idle block 1", "wait 1, for L0, in task 4", "task 5"])
def test_a_place_with_all_harmful_noise_gets_all_errors(noisy, place):
    result = noisy.circuit(stim.Circuit(three_places(place)), shots=99, seed=1, settings=NO_DECAY)
    found = result.attribution(8)
    assert len(found.shots) == 8
    assert [(at.name.split(" (")[0], at.share) for at in found.places if at.share] == [(place, 1)]


@pytest.mark.parametrize(
    "options",
    [
        {"settings": {"decoder.job_ns": 1500}},
        {
            "window": "1,1",
            "settings": {"decoder.nodes": 2, "decoder.workers": 4, "decoder.job_ns": 99},
        },
    ],
)
def test_the_jobs_corrections_close_every_chain(options):
    shots = explained(random_tasks(1), 30, only_wrong=True, **options)
    assert len(shots) > 1
    for found in shots:
        check_corrections(found)
        check_chains(found)


@pytest.mark.parametrize(
    "options", [{"window": "2,2"}, {"strong_decoder": "pymatching-correlated"}]
)
def test_every_wrong_shot_of_a_machine_has_a_chain(options):
    text = Experiment("machine", patches=2, steps=2, error=0.004).text()
    shots = explained(text, 20, only_wrong=True, **options)
    assert len(shots) > 1
    for found in shots:
        check_corrections(found)
        check_chains(found)


@pytest.mark.parametrize("name", ["feed-forward", "teleport-s", "lattice-surgery"])
def test_feedback_on_verdicts_is_explained_in_a_task(name):
    text = f"REPEAT[task] 1 {{\n{Experiment(name, steps=1, error=0.008).text()}}}"
    shots = explained(text, 30, {"decoder.job_ns": 1500}, only_wrong=True)
    assert len(shots) > 2
    for found in shots:
        check_chains(found)


def test_an_early_verdict_that_later_rounds_contradict_is_blamed():
    """L0 is needed before the detector that shows its misreading. Qubit 3's fault is harmless."""
    text = """REPEAT[task] 1 {
        H 0
        CX 0 1
        M(0.3) 0
        OBSERVABLE_INCLUDE(0) rec[-1]
        TICK
        X[if=L0] 1
        X_ERROR(0.4) 3
        M 0 1 3
        DETECTOR rec[-3] rec[-4]
        DETECTOR rec[-1]
        OBSERVABLE_INCLUDE(1) rec[-2]
        }"""
    shots = explained(text, 20, NO_DECAY, only_wrong=True)
    assert any(len(found.shot.faults) == 2 for found in shots)
    for found in shots:
        (cause,) = found.causes
        assert (cause.subject, cause.flipped) == (1, 0)
        assert [(fault.what, fault.line) for fault in cause.faults] == [("misread result", 4)]
    assert "That verdict was needed early" in shot_page(shots[0])


def test_stim_gives_a_task_with_a_branch_the_recorded_events_and_flips():
    text = """REPEAT[task] 1 {
        X_ERROR(0.5) 0
        M 0
        OBSERVABLE_INCLUDE(0) rec[-1]
        REPEAT[if=L0] 1 {
        X_ERROR(0.5) 1
        M 1
        DETECTOR rec[-1]
        }
        }"""
    check_shots(text, 10, seen := Counter(), decoder="none")
    assert 0 < seen["skipped"] < seen["shots"] == 10


def test_a_page_of_a_hundred_repetition_codes_is_small(noisy, tmp_path):
    writer = TaskWriter(100)
    for patch in range(0, 100, 2):
        writer.block("idle", patch, 0.03)
        writer.task([patch + 1], 0.03, waits=0.03)
        writer.task([patch, patch + 1], 0.03)
    settings, path = {"decoder.workers": 16}, tmp_path / "s.html"
    noisy.circuit(stim.Circuit(writer.text()), shots=2, seed=1, settings=settings, trace=path)
    page = Path(path).read_text()
    assert len(page) < 10e6
    assert "Scroll within it" in page
    assert re.match(r"In shot 0, the verdict on L\d+ was wrong", text_of(page, "answer"))
