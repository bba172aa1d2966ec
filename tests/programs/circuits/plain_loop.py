"""Random programs, and a plain loop over Stim's TableauSimulator that follows a recorded shot.

It shares no code with the product. The only noise is heralded, so the record says what struck.
"""

import re
from collections import Counter
from itertools import cycle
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


class RandomBitProgram(RandomProgram):
    """Its conditions also read named bits, which it writes again and again."""

    def __init__(self, seed):
        super().__init__(seed)
        self.text += "\nMPAD[into=a,b,c,w,if=a&!a] 1 1 1 1"  # so that every name is written

    def condition(self, verdicts=None, depth=2):
        if not depth and self.random.random() < 0.6:
            return self.random.choice(["", "", "!"]) + self.random.choice("abcw")
        if depth and self.random.random() < 0.3:
            return self.condition(verdicts, 0)
        return super().condition(verdicts, depth)

    def block(self, length, depth):
        random = self.random
        for _ in range(length):
            for _ in range(random.randrange(3)):
                random.choice([self.write, self.write, self.gate])()
            if random.random() < 0.04:
                self.lines.append(f"TICK[discard=({self.condition()})&({self.condition()})]")
            if depth < 2 and random.random() < 0.2:
                random.choice([self.loop, self.retry_on_bits, self.active_wait])(depth + 1)
            else:
                super().block(1, depth)

    def write(self):
        random = self.random
        names = random.choices("abc", k=random.randint(1, 2))
        qubits = " ".join(map(str, random.sample(QUANTUM, random.randint(len(names), 2))))
        tags = [f"into={','.join(names)}", self.tag()[1:-1]]
        self.measure(f"M{random.choice('XYZ')}[{','.join(filter(None, tags))}] {qubits}", False)

    def coin(self, name):
        self.lines.append(f"RY {SCRATCH}")
        self.measure(f"M[into={name}] {SCRATCH}", False)

    def repeated(self, key, passes, depth):
        name = self.random.choice("abc")
        self.lines.append(f"REPEAT[{key}={name}&({self.condition()})] {passes} {{")
        self.tail = []
        if key == "retry":
            self.block(self.random.randint(0, 2), depth)
        else:  # a second pass could not add to an observable whose verdict the first has asked for
            self.write()
            self.readout()
            if depth < 2 and self.random.random() < 0.4:
                self.loop(depth + 1)
        self.coin(name)
        self.lines.append("}")

    def loop(self, depth):
        self.repeated("while", self.random.randint(2, 4), depth)

    def retry_on_bits(self, depth):
        self.repeated("retry", self.random.randint(1, 4), depth)

    def active_wait(self, _):
        """Each pass resets a qubit by feedback, and reads a bit from before the wait."""
        body = ["MPAD 1", f"H {SCRATCH}", f"M[into=w] {SCRATCH}", f"X[if=w] {SCRATCH}"]
        body += [f"H[if=a] {self.random.choice(QUANTUM)}", f"M {SCRATCH}"]
        self.lines += [f"REPEAT[until={self.verdicts()}] 1 {{", *body, "}", "MPAD 0"]
        self.tail = [True]


class DynamicProgram:
    """Nested branches, switches and while loops on a few bits, as OpenQASM has them."""

    def __init__(self, seed):
        self.random = Random(seed)
        self.names = "abcde"[: self.random.randint(3, 5)]
        self.lines = ["H 0 1 2 3 4", f"M[into={','.join(self.names)}] "]
        self.lines[-1] += " ".join(map(str, range(len(self.names))))
        self.block(6, 0, 0)
        self.text = "\n".join(self.lines)

    def comparison(self):
        names = self.random.sample(self.names, self.random.randint(1, len(self.names)))
        return "&".join(self.random.choice(["", "!"]) + name for name in names)

    def block(self, length, depth, loops):
        random = self.random
        for _ in range(length):
            kind, (first, second) = random.random(), random.sample(range(5), 2)
            if depth < 3 and kind < 0.25:
                condition = self.comparison()
                for case in (condition, f"!({condition})")[: random.randint(1, 2)]:
                    self.lines.append(f"REPEAT[if={case}] 1 {{")
                    self.block(random.randint(1, 3), depth + 1, loops)
                    self.lines.append("}")
            elif depth < 3 and not loops and kind < 0.4:
                name = random.choice(self.names)
                self.lines.append(f"REPEAT[while={name}&({self.comparison()}|{name})] 32 {{")
                self.block(random.randint(1, 3), depth + 1, loops + 1)
                self.lines += [f"RY {first}", f"M[into={name}] {first}", "}"]
            else:
                self.lines += [f"{random.choice(['H', 'S', 'X'])} {first}", f"CX {first} {second}"]
                self.lines.append(f"M[into={random.choice(self.names)}] {second}")


class DiscardedError(Exception):
    pass


class PassedLimitError(Exception):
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
        self.bits, self.has_failed = Counter(), False
        try:
            self.play(program, True)
        except PassedLimitError:
            self.has_failed = True
        except DiscardedError:
            self.is_discarded = True

    def holds(self, tag, key="if"):
        found = re.search(rf"{key}=([^,]*)", tag)
        text = re.sub(r"[a-z]", lambda name: str(self.bits[name[0]]), found[1] if found else "1")
        text = re.sub(r"L(\d+)", lambda k: str(self.parities[int(k[1])]), text)
        return eval(text.replace("!", "~")) & 1  # Python's precedence is C's here

    def fire(self):
        if not self.failures:
            raise DiscardedError
        self.failures[-1] = True

    def play(self, body, is_played):
        for tag, entry in body:
            plays = is_played and self.holds(tag)
            if "into=" in tag:
                self.write(tag, entry, is_played)
            elif not isinstance(entry, tuple):
                self.instruction(tag, entry, plays)
            elif plays and "retry" in tag:
                self.retry(tag, *entry)
            elif "while" in tag:
                for _ in range(entry[0]):
                    self.play(entry[1], plays := plays and self.holds(tag, "while"))
                if plays and self.holds(tag, "while"):
                    raise PassedLimitError
            else:
                for _ in range(1 if "retry" in tag else entry[0]):
                    self.play(entry[1], plays)
                while plays and "until" in tag and self.given[len(self.record)]:
                    self.play(entry[1], plays)

    def write(self, tag, line, is_played):
        names = re.search(r"into=([a-z](,[a-z]\b)*)", tag)[1].split(",")
        for name, target in zip(cycle(names), line.targets_copy()):
            plays = is_played and self.holds(tag)
            self.instruction("", stim.CircuitInstruction(line.name, [target]), plays)
            if plays:
                self.bits[name] = self.record[-1]

    def retry(self, tag, most, body):
        before = self.parities
        for _ in range(most):
            self.parities, self.attempts = before.copy(), self.attempts + 1
            self.failures.append(False)
            self.play(body, True)
            if not (self.failures.pop() or ("retry=" in tag and self.holds(tag, "retry"))):
                return
        self.fire()

    def instruction(self, tag, line, plays):
        targets, name = line.targets_copy(), line.name
        if name == "DETECTOR":
            own = (self.record[t.value] ^ self.quiet_record[t.value] for t in targets)
            self.events.append(plays and sum(own) % 2)
            if self.events[-1] and "postselect" in tag:
                self.fire()
        elif plays and "discard=" in tag and self.holds(tag, "discard"):
            raise DiscardedError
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
