"""Draws programs over all features, and writes each in several ways that mean the same."""

import contextlib
from dataclasses import dataclass
from random import Random

DATA, CHECKS, PROBE, SCRATCH = [0, 2, 4], [1, 3], 5, 6
QUBITS = 7
OTHER_NAMES = {  # each gives the other name's targets, from those of one group
    "CX": ("XCZ", "{1} {0}"),
    "CZ": ("CZ", "{1} {0}"),
    "SQRT_ZZ": ("SPP", "Z{1}*Z{0}"),
    "S": ("SPP", "Z{0}"),
    "H": ("H_XZ", "{0}"),
    "M": ("MPP", "Z{0}"),
    "MX": ("MPP", "X{0}"),
    "MZZ": ("MPP", "Z{1}*Z{0}"),
    "MR": ("MRZ", "{0}"),
}
ROTATIONS = {  # in the same form
    "SQRT_ZZ": ("R_ZZ(0.5)", "{1} {0}"),
    "S": ("R_PAULI(1.5)", "!Z{0}"),
    "H": ("U3(0.5, 0, 1)", "{0}"),
    "X": ("R_X(-1)", "{0}"),
}


@dataclass(frozen=True)
class Spelling:
    """How a program is written. The default is the plain way."""

    other_names: bool = False
    t_gates: bool = False  # four for a Z
    rotations: bool = False  # for Clifford gates, and four that add up to a Z
    blocks: bool = False  # for conditions, in place of a tag on each instruction
    named_bits: bool = False  # X[if=a] for CX rec[-k]
    late_detectors: bool = False
    other_qubits: bool = False
    copies: int = 1


class Program:
    """A repetition code that goes through some steps, with a probe and a scratch qubit beside it.

    The draws depend on the seed alone. A result is known by a list with its place in each copy.
    """

    def __init__(self, seed, spelling=Spelling()):
        self.random, self.spelling = Random(seed), spelling
        self.lines, self.results, self.observables, self.features = [], 0, 0, set()
        self.put_off, self.tag, self.copies = [], "", range(spelling.copies)
        random = self.random
        self.gate("R", range(QUBITS))
        self.gate("X", DATA if random.random() < 0.5 else [])
        steps = [self.feedback, self.decision, self.decision, self.retry, self.phase]
        steps += [self.erasure, self.leak, self.postselection, self.pair]
        steps = random.sample(steps, random.randint(1, 4))
        has_port = self.phase not in steps and random.random() < 0.4
        port = self.new_observable() if has_port else None
        self.pauli_target(port)
        self.checks = None
        for step in steps:
            self.rounds()
            self.features.add(step.__name__)
            step()
        self.rounds()
        self.pauli_target(port)
        self.finish()
        self.text = "\n".join(self.lines)

    def qubit(self, copy, qubit):
        number = QUBITS * copy + qubit
        return (37 * number + 11) % 101 if self.spelling.other_qubits else number

    def gate(self, name, qubits, arguments="", width=1):
        qubits, form = list(qubits), " ".join(f"{{{n}}}" for n in range(width))
        if self.spelling.other_names:
            name, form = OTHER_NAMES.get(name, (name, form))
        if self.spelling.rotations and name in ROTATIONS:
            head, form = ROTATIONS[name]
            name, arguments = head[: head.index("(")], head[head.index("(") :]
        groups = [qubits[at : at + width] for at in range(0, len(qubits), width)]
        own = [[self.qubit(copy, q) for q in group] for copy in self.copies for group in groups]
        if own:
            targets = " ".join(form.format(*group) for group in own)
            self.lines.append(f"{name}{self.tag}{arguments} {targets}")
        return len(groups)

    def measure(self, name, qubits, arguments="", width=1):
        start, count = self.results, self.gate(name, qubits, arguments, width)
        self.results += count * len(self.copies)
        places = list(enumerate(self.copies))
        return [{copy: start + count * at + n for at, copy in places} for n in range(count)]

    def records(self, results, copy):
        return " ".join(f"rec[{result[copy] - self.results}]" for result in results)

    def detector(self, results, tag="", may_move=False):
        if may_move and self.spelling.late_detectors:
            self.put_off.append(results)
            return
        for copy in self.copies:
            self.lines.append(f"DETECTOR{tag or self.tag} {self.records(results, copy)}")

    def declare_late_detectors(self):
        for results in reversed(self.put_off):
            self.detector(results)
        self.put_off = []

    def new_observable(self):
        self.observables += 1
        return self.observables - 1

    def number(self, observable, copy):
        return observable * self.spelling.copies + copy

    def include(self, results):
        observable = self.new_observable()
        for copy in self.copies:
            number = self.number(observable, copy)
            self.lines.append(f"OBSERVABLE_INCLUDE({number}) {self.records(results, copy)}")
        return observable

    def pauli_target(self, observable):
        for copy in self.copies if observable is not None else ():
            number = self.number(observable, copy)
            self.lines.append(f"OBSERVABLE_INCLUDE({number}) Z{self.qubit(copy, DATA[0])}")

    def tick(self):
        self.lines.append("TICK")

    def each_copy(self):
        every = self.copies
        for copy in every:
            self.copies = [copy]
            yield copy
        self.copies = every

    @contextlib.contextmanager
    def block(self, header):
        self.lines.append(f"REPEAT{header} {{")
        yield
        self.lines.append("}")

    def round(self, may_move=True):
        self.tick()
        self.gate("X_ERROR", DATA, "(0.03)")
        for pairs in ([0, 1, 2, 3], [2, 1, 4, 3]):
            self.gate("CX", pairs, width=2)
            self.gate("DEPOLARIZE2", pairs, "(0.01)", 2)
            self.tick()
        checks = self.measure("MR", CHECKS, "(0.02)")
        for number, result in enumerate(checks):
            earlier = [self.checks[number]] if self.checks else []
            self.detector([result, *earlier], may_move=may_move)
        self.checks = checks

    def rounds(self):
        for _ in range(self.random.randint(1, 3)):
            self.round()

    def feedback(self):
        self.gate("H", [SCRATCH])
        if self.spelling.named_bits:
            self.tag = f"[into={','.join(f'a{copy}' for copy in self.copies)}]"
        (result,), self.tag = self.measure("M", [SCRATCH], "(0.05)"), ""
        for copy in self.copies:
            gate = f"CX {self.records([result], copy)}"
            if self.spelling.named_bits:
                gate = f"X[if=a{copy}]"
            self.lines.append(f"{gate} {self.qubit(copy, SCRATCH)}")
        self.tick()
        self.detector(self.measure("MR", [SCRATCH]), may_move=True)

    def decision(self):
        """The probe's verdict decides a flip that the next observable checks, and a readout."""
        random = self.random
        how = random.choice(["wait", "wait", "stall", "ask"])
        self.gate(random.choice(["H", "X", "I"]), [PROBE])
        self.gate("X_ERROR", [PROBE], "(0.05)")
        self.tick()
        probe = self.measure("MR", [PROBE])
        verdict, copy_of = self.include(probe), self.include(probe)
        self.round()
        self.declare_late_detectors()
        names = ",".join(f"L{self.number(verdict, copy)}" for copy in self.copies)
        if how == "wait":
            self.tick()
            with self.block(f"[until={names}] 1"):
                self.round(may_move=False)
        else:
            self.lines.append(f"TICK[ask={names}]")
            for _ in range(2 * (how == "ask")):
                self.round(may_move=False)
        sign, reads = random.choice(["", "!"]), random.random() < 0.5
        self.features |= {how, *["conditional readout"] * reads}
        flips = {}
        for copy in self.each_copy():
            with self.condition(f"{sign}L{self.number(verdict, copy)}"):
                self.gate("X", [SCRATCH])
                self.gate("X_ERROR", [SCRATCH], "(0.1)")
                if reads and how != "wait":
                    self.tick()
                    self.detector(self.measure("M", [PROBE], "(0.1)"))
        self.tick()
        self.round(may_move=False)
        self.tick()
        (flips,) = self.measure("MR", [SCRATCH])
        for copy in self.copies:
            number = self.number(copy_of, copy)
            self.lines.append(f"OBSERVABLE_INCLUDE({number}) {self.records([flips], copy)}")

    @contextlib.contextmanager
    def condition(self, text):
        if self.spelling.blocks:
            with self.block(f"[if={text}] 1"):
                yield
        else:
            self.tag = f"[if={text}]"
            yield
            self.tag = ""

    def retry(self):
        """The code's next detectors could not look back past the attempts, so it starts anew."""
        self.declare_late_detectors()
        for _ in self.each_copy():
            with self.block("[retry] 3"):
                self.gate("X_ERROR", [SCRATCH], "(0.2)")
                self.detector(self.measure("MR", [SCRATCH]), "[postselect]")
        self.tick()
        self.checks = self.measure("MZZ", [0, 2, 2, 4], width=2)

    def phase(self):
        self.gate("RX", [SCRATCH])
        names = ["S[T]"] * 4 if self.spelling.t_gates else ["S", "S", "Z", "Z"]
        if self.spelling.rotations:
            names = ["R_Z(0.2)", "I[R_Z(theta=0.15*pi)]", "U(0, 0.1, 0.05)", "S"]
        for name in names:
            self.gate(name, [SCRATCH])
        self.gate("Z_ERROR", [SCRATCH], "(0.1)")
        self.tick()
        self.include(self.measure("MX", [SCRATCH]))
        self.gate("R", [SCRATCH])

    def erasure(self):
        for herald in self.measure("HERALDED_ERASE", DATA, "(0.05)"):
            self.detector([herald], may_move=True)

    def leak(self):
        self.gate("LEAKAGE", [self.random.choice(DATA)], "(0.1)")
        self.round()
        self.detector(self.measure("HERALD_LEAKAGE_EVENT", DATA[:1]))
        self.gate("RL", DATA)

    def postselection(self):
        self.gate("X_ERROR", [SCRATCH], "(0.1)")
        self.tick()
        self.detector(self.measure("MR", [SCRATCH]), "[postselect]")

    def pair(self):
        """These gates do nothing to the scratch qubit's Z, unless their other qubit has leaked."""
        self.gate("LEAKAGE", [PROBE], "(0.3)")
        self.gate(self.random.choice(["CZ", "SQRT_ZZ"]), [PROBE, SCRATCH], width=2)
        self.tick()
        self.include(self.measure("MR", [SCRATCH]))
        self.gate("R", [PROBE])

    def finish(self):
        self.tick()
        data = self.measure("M", DATA, "(0.02)")
        for number, check in enumerate(self.checks):
            self.detector([check, *data[number : number + 2]], may_move=True)
        self.declare_late_detectors()
        self.include(data[:1])


def draw_rack(seed):
    """Returns the options of a run."""
    random = Random(f"rack {seed}")
    settings = {"decoder.job_ns": random.choice([500, 3000]), "every_qubit.t1_us": 40}
    options = {"settings": settings, "noise": random.choice(["circuit", "circuit", "rack"])}
    if options["noise"] == "rack":
        settings |= {"every_edge.error": 0.02, "every_edge.leakage": random.choice([0, 0.01])}
    for extra in (
        {"decoder.round_ns": 200},
        {"faults.delay_ns": 150},
        {"bursts": [{"from_round": 0, "to_round": 1, "error": 0.1}]},
    ):
        settings |= extra if random.random() < 0.3 else {}
    return options
