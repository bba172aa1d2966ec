"""Random programs, and a plain loop over Stim's TableauSimulator that follows a recorded shot.

It shares no code with the product. The only noise is heralded, so the record says what struck.
"""

import re
from collections import Counter
from random import Random

import stim

CLASSICAL, QUANTUM, ANCILLA, SCRATCH = [0, 1, 2], [3, 4, 5], 6, 7
CHANCE = 0.125
HERALD = f"HERALDED_PAULI_CHANNEL_1(0, {CHANCE}, 0, 0)"


class RandomProgram:
    """Its detectors read only qubits that stay in 0 or 1, so that they are fixed on every path."""

    def __init__(self, seed):
        self.random, self.lines = Random(seed), ["R 0 1 2 3 4 5 6 7", "X 1", "H 3"]
        self.included, self.asked = [], set()
        self.tail = []  # whether each of the latest results is fixed without noise
        self.verdict()
        self.block(self.random.randint(5, 10), 0)
        self.measure("M 0 1 2", True)
        self.lines += [f"DETECTOR rec[-{k}]" for k in (1, 2, 3)]
        self.verdict()
        self.text = "\n".join(self.lines)

    def measure(self, line, is_fixed):
        self.lines.append(line)
        self.tail += [is_fixed] * stim.Circuit(line).num_measurements

    def condition(self, verdicts=None, depth=2):
        random, verdicts = self.random, verdicts or self.included
        if not depth or random.random() < 0.35:
            self.asked.add(k := random.choice(verdicts))
            return random.choice(["", "", "!"]) + f"L{k}"
        text = random.choice("&^|").join(self.condition(verdicts, depth - 1) for _ in range(2))
        return random.choice(["{}", "({})", "!({})"]).format(text)

    def tag(self):
        return f"[if={self.condition()}]" if self.random.random() < 0.6 else ""

    def verdict(self):
        random = self.random
        if random.random() < 0.6:
            self.measure(f"M{random.choice('XYZ')} {random.choice(QUANTUM)}", False)
        else:
            self.measure(f"{HERALD} {(qubit := random.choice(CLASSICAL))}", True)
            self.measure(f"M {qubit}", True)
        self.lines += [f"OBSERVABLE_INCLUDE({len(self.included)}) rec[-1]", "TICK"]
        self.included.append(len(self.included))

    def block(self, length, depth):
        simple = [self.verdict, self.gate, self.gate, self.readout, self.basis, self.ask, self.wait]
        for _ in range(length):
            if depth < 3 and self.random.random() < 0.3:
                self.random.choice([self.branch, self.branch, self.retry])(depth + 1)
            else:
                self.random.choice(simple)()

    def gate(self):
        random = self.random
        (a, b), (p, q) = random.sample(CLASSICAL, 2), random.sample(QUANTUM, 2)
        name, targets = random.choice(
            [
                *[("X", a), ("Y", a), ("R", a), ("CX", f"{a} {b}"), ("SWAP", f"{a} {b}")],
                *[("H", p), ("S", p), ("RY", p), ("ISWAP", f"{p} {q}"), ("CY", f"{a} {p}")],
                *[("SPP", f"X{p}*Y{q}"), ("X_ERROR", a), ("E", f"X{a} Z{p}")],
                *[("CX", f"rec[-1] {p}")] * bool(self.tail),
            ]
        )
        chance = "(1)" * (name in ("X_ERROR", "E"))
        self.lines += [f"{name}{self.tag()}{chance} {targets}", *["TICK"] * random.randrange(2)]

    def readout(self):
        random, qubit = self.random, self.random.choice(CLASSICAL)
        self.measure(HERALD.replace("(", f"{self.tag()}(") + f" {qubit}", True)
        self.measure(
            f"{random.choice(['M', 'MR'])}{self.tag()} {random.choice(['', '!'])}{qubit}", True
        )
        fixed = [k for k, is_fixed in enumerate(self.tail[::-1], 1) if is_fixed]
        tags = [self.tag()[1:-1], "postselect" * (random.random() < 0.1)]
        tag = f"[{','.join(filter(None, tags))}]" * any(tags)
        records = random.sample(fixed, random.randint(1, 2))
        self.lines.append(f"DETECTOR{tag} " + " ".join(f"rec[-{k}]" for k in records))

    def basis(self):
        """A qubit is turned, and is read in the basis that the same condition chooses."""
        turn, flip = self.condition(), self.condition()
        self.lines += [
            f"R {SCRATCH}",
            f"SQRT_Y_DAG[if={turn}] {SCRATCH}",
            f"Z[if={flip}] {SCRATCH}",
        ]
        self.measure(f"MX[if={turn}] {SCRATCH}", True)
        self.measure(f"M[if=!({turn})] {SCRATCH}", True)
        self.lines.append("DETECTOR rec[-1] rec[-2]")

    def verdicts(self):
        own = self.random.sample(self.included, min(len(self.included), self.random.randint(1, 3)))
        return ",".join(f"L{k}" for k in own)

    def ask(self):
        self.lines.append(f"TICK[ask={self.verdicts()}]")

    def wait(self):
        """Each pass begins with a result of 1 and a 0 follows the last, which shows its length."""
        body = ["MPAD 1", f"CX {self.random.choice(CLASSICAL)} {ANCILLA}", f"MR {ANCILLA}"]
        body += ["DETECTOR rec[-1]", f"H {self.random.choice(QUANTUM)}"]
        if self.random.random() < 0.3:
            condition = self.condition()
            self.lines.append(f"I[if={condition}] 0")
            body += [f"REPEAT[if={condition}] 2 {{", "M 0", "DETECTOR rec[-1]", "}"]
        self.lines += [f"REPEAT[until={self.verdicts()}] 1 {{", *body, "}", "MPAD 0"]
        self.tail = [True]

    def branch(self, depth):
        passes = self.random.choice([1, 1, 2])
        self.lines.append(f"REPEAT[if={self.condition()}] {passes} {{")
        if passes == 1:
            self.block(self.random.randint(1, 3), depth)
        else:
            self.tail = []
            self.readout()
            self.gate()
        self.lines.append("}")

    def retry(self, depth):
        self.lines.append(f"REPEAT[retry] {self.random.randint(1, 3)} {{")
        self.tail = []
        self.block(self.random.randint(0, 3), depth)
        self.lines.append(f"R {SCRATCH}")
        self.measure(f"{HERALD} {SCRATCH} {SCRATCH} {SCRATCH}", True)
        self.measure(f"M {SCRATCH}", True)
        self.lines += ["DETECTOR[postselect] rec[-1]", "}"]


class DiscardedError(Exception):
    pass


def parse(lines):
    """Returns pairs of a tag and either an instruction, or a count with a body."""
    body = []
    for line in lines:
        if line == "}":
            break
        name, tag, rest = re.match(r"(\w+)(?:\[(.*?)\])?(.*)", line).groups("")
        is_block = name == "REPEAT"
        own = (int(rest.split()[0]), parse(lines)) if is_block else stim.Circuit(name + rest)[0]
        body.append((tag, own))
    return body


class Follower:
    """Plays a program with the results of `record`, each of which must be possible.

    A second simulator takes the same path with no noise, and gives what the detectors expect.
    """

    def __init__(self, program, record):
        self.given, self.record, self.quiet_record = record, [], []
        self.noisy, self.quiet = stim.TableauSimulator(), stim.TableauSimulator()
        self.parities, self.events, self.coins = Counter(), [], Counter()
        self.attempts, self.failures, self.is_discarded = 0, [], False
        try:
            self.play(program, True)
        except DiscardedError:
            self.is_discarded = True

    def holds(self, tag):
        found = re.search(r"if=([^,]*)", tag)
        text = re.sub(
            r"L(\d+)", lambda k: str(self.parities[int(k[1])]), found[1] if found else "1"
        )
        return eval(text.replace("!", "~")) & 1  # Python's precedence is C's here

    def fire(self):
        if not self.failures:
            raise DiscardedError
        self.failures[-1] = True

    def play(self, body, is_played):
        for tag, entry in body:
            plays = is_played and self.holds(tag)
            if not isinstance(entry, tuple):
                self.instruction(tag, entry, plays)
            elif plays and "retry" in tag:
                self.retry(*entry)
            else:
                for _ in range(1 if "retry" in tag else entry[0]):
                    self.play(entry[1], plays)
                while plays and "until" in tag and self.given[len(self.record)]:
                    self.play(entry[1], plays)

    def retry(self, most, body):
        before = self.parities
        for _ in range(most):
            self.parities, self.attempts = before.copy(), self.attempts + 1
            self.failures.append(False)
            self.play(body, True)
            if not self.failures.pop():
                return
        self.fire()

    def instruction(self, tag, line, plays):
        targets, name = line.targets_copy(), line.name
        if name == "DETECTOR":
            own = (self.record[t.value] ^ self.quiet_record[t.value] for t in targets)
            self.events.append(plays and sum(own) % 2)
            if self.events[-1] and "postselect" in tag:
                self.fire()
        elif not plays:
            self.record += [0] * line.num_measurements
            self.quiet_record += [0] * line.num_measurements
        elif name == "OBSERVABLE_INCLUDE":
            self.parities[int(line.gate_args_copy()[0])] ^= self.record[targets[0].value]
        elif line.num_measurements:
            for target in targets:
                self.result(name, target)
        elif name in ("R", "RY"):
            for target in targets:
                self.reset(name, target.value)
        elif targets and targets[0].is_measurement_record_target:
            for simulator, record in ((self.noisy, self.record), (self.quiet, self.quiet_record)):
                simulator.x(*[targets[1].value] * record[targets[0].value])
        else:
            for simulator in [self.noisy, self.quiet][: 1 if line.gate_args_copy() else 2]:
                simulator.do(line)

    def reset(self, name, qubit):
        """No record says what a reset found, so the qubit is swapped with a fresh one."""
        for simulator in (self.noisy, self.quiet):
            simulator.swap(qubit, max(simulator.num_qubits, SCRATCH + 1))
            simulator.do(stim.Circuit(f"{name} {qubit}"))

    def result(self, name, target):
        bit, qubit, quiet = int(self.given[len(self.record)]), target.value, 0
        if name == "MPAD":
            assert bit == (quiet := qubit)
        elif name.startswith("HERALDED"):
            self.coins["herald", bit] += 1
            self.noisy.x(*[qubit] * bit)
        else:
            axis = name[-1].lower() if name[-1] in "XY" else "z"
            if not getattr(self.noisy, f"peek_{axis}")(qubit):
                self.coins["random", bit] += 1
            wanted = bool(bit ^ target.is_inverted_result_target)
            getattr(self.noisy, f"postselect_{axis}")(qubit, desired_value=wanted)
            self.quiet.do(stim.CircuitInstruction(name, [target]))
            quiet = self.quiet.current_measurement_record()[-1]
            self.noisy.reset(*[qubit] * (name == "MR"))
        self.record.append(bit)
        self.quiet_record.append(quiet)
