"""Runs damaged circuit files, and reports any that hangs, crashes or gets no clear refusal.

python -m tests.fuzz.circuits SECONDS [FIRST_FILE [COUNT]]

Each file is made from its number alone, and every fourth is OpenQASM. It runs under a cap on
memory and on time.
"""

import faulthandler
import re
import resource
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path
from random import Random

import stim

from emulator.circuit.rotations import SPELLINGS
from emulator.programs.circuits.experiments import Experiment
from qecloop import InputError, Rack, RunError
from tests.programs.circuits.plain_loop import RandomBitProgram, RandomProgram

MEMORY_BYTES, SECONDS = 4 << 30, 60
LIMITS = {"limits.operations": 300_000, "limits.wait_rounds": 200}
SAMPLES = [
    Experiment("memory", "repetition", 3, 3).text(),
    Experiment("feed-forward", "repetition", 3, 2, 2).text(),
    Experiment("memory", "surface", 3, 2).text(),
    *(RandomProgram(seed).text for seed in (1, 5)),
    *(RandomBitProgram(seed).text for seed in (2, 3)),
    "H 0 1\nM[into=a,b] 0 1\nREPEAT[while=a] 8 {\nH 0\nM[into=a] 0\nX[if=a^b] 1\n}\n"
    "REPEAT[retry=!c] 5 {\nRY 2\nM[into=c] 2\nTICK[discard=c&b]\n}\nREPEAT 9 {\nM[into=b] 1\n"
    "X[if=b] 1\n}\nM 1\nDETECTOR[if=c] rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]\n",
    "R 0 1\nH 0\nCX 0 1 sweep[0] 1\nE(0.1) X0 Z1\nELSE_CORRELATED_ERROR(0.1) Y1\nTICK\n"
    "HERALDED_ERASE[a](0.1) 0\nMPAD 1\nMPP(0.01) X0*X1 !Z0*Z1\nDETECTOR[b](1, 2) rec[-1]\n"
    "SHIFT_COORDS(0, 1)\nOBSERVABLE_INCLUDE(0) rec[-2]\nCZ rec[-1] 0\nS[if=L0] 2\nSPP X2*Y3\n"
    "PAULI_CHANNEL_1(0.1, 0.1, 0) 4\nMXX 2 3\nM 4\nOBSERVABLE_INCLUDE(1) rec[-1] Z4\n",
    "R_X(0.1) 0 1\nR_ZZ(0.5) 0 1\nU3(0.1, 0.5, -0.3) 2\nTPP X3*!Y4\nSPP_DAG[T] Z3*X4\nTICK\n"
    "I[R_Y(theta=0.02*pi)] 0\nM(0.01) 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]\n"
    "I[U3(theta=0.1*pi, phi=0.2*pi, lambda=1*pi),if=L0] 1\nR_PAULI(-0.9) X0*Y1*Z2\nCCZ 2 3 4\n"
    "SPP[R_PAULI(theta=0.3*pi),if=!L0] Z0*Z1\nCH 3 4\nM 1 2\n"
    "DETECTOR rec[-1]\nOBSERVABLE_INCLUDE(1) rec[-2]\n",
]
GATES = sorted(alias for gate in stim.gate_data().values() for alias in gate.aliases)
GATES += sorted(SPELLINGS) * 2
NUMBERS = [*map(str, (0, 1, 2, 0.5, 0.75, 0.9, 1e-320, 1e308, -1, 31, 32, 960, 65536, 2**24 - 1))]
NUMBERS += ["nan", "inf", "1e999", str(2**24), "9" * 19, "9" * 400]
TAGS = [
    "if=L0",
    "until=L0",
    "if=L1",
    "until=L1",
    "if=",
    "if=L\u0663",
    "if=L" + "9" * 5000,
    "\\",
    "\\C",
]
TAGS += ["retry", "postselect", "ask=L0", "until=L0,L1", "if=!(L0^L1)&L0", "retry,if=L0", "if=(("]
TAGS += ["into=a", "into=a,b", "into=", "into=a,if=a", "if=a", "if=a^L0", "if=nobody", "while=a"]
TAGS += ["while=L0", "retry=a", "retry=L0", "discard=a", "discard=L0", "into=" + "a" * 5000]
TAGS += ["T", "R_Z(theta=0.3*pi)", "R_PAULI(theta=1e308*pi),if=L0", "U3(theta=0.1*pi,", "R_X()"]
TAGS += ["#", "{", "}", "[", "(0.5)", "\u00e9\u4e16", "\x00", "\x1b[2J", "\u2028", " ", "x" * 9000]
PIECES = [
    *"[](){}#*!,^-. \t\n\r\x00\x0c\ufeff\u2212\u00a0",
    "rec[-1]",
    "rec[-0]",
    "sweep[0]",
    "X0",
    "TICK\n",
]
PIECES += ["REPEAT[while=a] 999 {\n", "REPEAT[retry=a] 3 {\n", "\nM[into=a] 0\n"]
PIECES += ["REPEAT 3 {\n", "\n}\n", "REPEAT[until=L0] 1 {\n", "REPEAT 1 {" * 70, "\nDETECTOR\n"]

QASM_SAMPLES = [
    'OPENQASM 2.0;\ninclude "qelib1.inc";\ngate g(x) a,b { rz(-x^2/3) a; cx a,b; }\nqreg q[3];\n'
    "creg c[3];\nh q;\ng(pi/2) q[0],q[1];\nbarrier q;\nmeasure q -> c;\nif(c==3) reset q[2];\n",
    'OPENQASM 3.0;\ninclude "stdgates.inc";\nconst int n = 2;\nbit[2] c;\nbit b;\nint d;\n'
    "qubit[3] q;\nh q;\nc = measure q[0:1];\nd = c;\nswitch (d) {\ncase 0, 1 {\n"
    "c[0] = measure q[2];\n"
    "}\ndefault {\nccx q[0], q[1], q[2];\n}\n}\nfor int i in [0:n] {\nrx(i * 0.5) q[i];\n"
    "if (c < 2 && !b) {\ncontinue;\n} else {\ndelay[100ns] q[0];\n}\nb = measure q[2];\n}\n",
    "OPENQASM 3;\npragma qecloop.while_passes 4\nbit[2] c;\nwhile (!c[0]) {\nh $0;\n"
    "c[0] = measure $0;\nif ((~c & 2) == 0) break;\nU(1, 2, 3) $5;\nc[1] = measure $5;\n}\n",
]
QASM_WORDS = re.findall(r"\w+", "".join(QASM_SAMPLES))
QASM_WORDS += ["$1", "true", '"01"', "1dt", "2im", "ctrl @ x", "uint[2](c)", "c[-1]", "q[{0, 1}]"]
QASM_PIECES = [
    *"[](){};,!~-*/^$@\"'\n\r\x00\ufeff\u2212\u03c0",
    "/*",
    "//",
    "**",
    "<<",
    "->",
    "else",
]
QASM_PIECES += ["(" * 70, "if (c[0]) " * 70, "for int k in [0:999] " * 3, "while (c[0]) " * 5]


def damaged_qasm(number):
    random = Random(number)
    text = random.choice(QASM_SAMPLES)
    for _ in range(random.choice([1, 1, 1, 2, 4])):
        pattern, choices = random.choice(
            [
                (r"\b\d[\d.]*", NUMBERS),
                (r"\w+", QASM_WORDS),
                (r"[^\w\s]|\s", ["", *QASM_PIECES]),
                (r"(?m)^.*$", ["", *random.choice(QASM_SAMPLES).split("\n")]),
                (r"(?m)^", [*QASM_PIECES, *random.choice(QASM_SAMPLES).split("\n")]),
            ]
        )
        found = random.choice([*re.finditer(pattern, text)] or [re.match("", text)])
        text = text[: found.start()] + random.choice(choices) + text[found.end() :]
    return text, {}


def damaged(number):
    random = Random(number)
    text = random.choice(SAMPLES)

    def swap(pattern, choices):
        found = random.choice([*re.finditer(pattern, text)] or [re.match("", text)])
        return text[: found.start()] + random.choice(choices) + text[found.end() :]

    for _ in range(random.choice([1, 1, 1, 2, 2, 4])):
        at, lines = random.randrange(len(text) + 1), text.split("\n")
        line, other = (
            random.randrange(len(lines)),
            random.choice(random.choice(SAMPLES).split("\n")),
        )
        depth, count = random.randint(1, 60), random.choice([1, 1, 2, 3])
        text = random.choice(
            [
                lambda: swap(r"[\d.]+", NUMBERS),
                lambda: swap(r"(?<=\()[\d.]+", NUMBERS),
                lambda: swap(r"[A-Z_]{1,}\d?", GATES),
                lambda: swap(r"(?<=[A-Z])(?=[ (\n])", [f"[{each}]" for each in TAGS]),
                lambda: swap(r"[][(){}]", [""]),
                lambda: text[:at] + random.choice(PIECES) + text[at:],  # noqa: B023
                lambda: text[:at],  # noqa: B023
                lambda: "\n".join(lines[:line] + lines[line + 1 :]),  # noqa: B023
                lambda: "\n".join([*lines[:line], other, *lines[line:]]),  # noqa: B023
                lambda: f"REPEAT {count} {{\n" * depth + text + "\n}" * depth,  # noqa: B023
            ]
        )()
    options = [{}, {}, {"noise": "rack"}, {"window": (1, 1)}, {"decoder": "none"}]
    return text, random.choice(options)


def outcome(rack, number, folder):
    is_qasm = number % 4 == 3
    text, options = damaged_qasm(number) if is_qasm else damaged(number)
    file = Path(folder, "c.qasm" if is_qasm else "c.stim")
    file.write_bytes(text.encode())
    try:
        result = rack.circuit(file, shots=3, seed=1, settings=LIMITS, **options)
    except InputError as error:
        is_placed = re.search(
            r", line [1-9]\d*: |acts on no qubit|is not text|under the rack's", str(error)
        )
        return "refused" if is_placed else f"no line: {error}"
    except RunError as error:  # whether Stim can split a fault may depend on a wait's length
        return "refused" if "matching cannot decode it" in str(error) else str(error)
    except Exception:
        return traceback.format_exc(-3)
    # A decoder in small windows may truly fall behind, and a while loop may truly not end.
    limits = re.compile("limits.wait_rounds|while loop passed")
    roots = (failure for failure in result.failures if failure["root_cause_of"])
    wrong = [failure for failure in roots if not limits.search(failure["reason"])]
    return f"failed shots: {wrong[0]}" if wrong else "ran"


def main(seconds, first=0, most=1 << 60):
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    counts, deadline = Counter(), time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder, Rack(backend="local") as rack:
        for number in range(first, first + most):
            if time.monotonic() > deadline:
                break
            print(number, end="\r", file=sys.stderr)
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            if (found := outcome(rack, number, folder)) not in ("ran", "refused"):
                print(f"file {number}: {found}", flush=True)
                found = "wrong"
            counts[found] += 1
    print(f"{counts['ran']} ran, {counts['refused']} refused, {counts['wrong']} wrong")
    return bool(counts["wrong"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
