"""Compiles a Rabi experiment into the folder given. To install QGL, see docs/paper/qgl.md."""

import collections
import collections.abc
import json
import sys
from pathlib import Path, PurePath

import numpy as np

collections.Iterable = collections.abc.Iterable  # where QGL 2020.1 still looks for it

import QGL  # noqa: E402

lab = QGL.ChannelLibrary(":memory:")
drive, probe = (lab.new_APS2(f"APS{n}", address=f"10.78.0.{10 + n}") for n in (4, 6))
receiver = lab.new_X6("X6A", address=0)

ancilla = lab.new_qubit("At")
lab.set_control(ancilla, drive)
ancilla.frequency = 5.313e9 - 5.26e9  # the qubit, less its line's oscillator
ancilla.pulse_params["length"] = 40e-9
lab.set_measure(ancilla, probe, receiver.ch(1), trig_channel=probe.ch("m1"))
ancilla.measure_chan.autodyne_freq = 10e6  # its tone in the rack file
ancilla.measure_chan.pulse_params["length"] = 1600e-9
lab.set_master(drive, drive.ch("m2"))
lab.update_channelDict()

folder = Path(sys.argv[1]).resolve()
QGL.config.AWGDir = str(folder.parent)
amplitudes = np.linspace(-1, 1, 41).round(2)
axis = {"name": "amplitude", "unit": None, "points": amplitudes.tolist(), "partition": 1}
segments = [[QGL.Utheta(ancilla, amp=each), QGL.MEAS(ancilla)] for each in amplitudes]
meta = Path(QGL.compile_to_hardware(segments, f"{folder.name}/Rabi", axis_descriptor=[axis]))

# QGL records absolute paths. qecloop needs only the names, so keep this computer's out of the file.
facts = json.loads(meta.read_text())
facts["instruments"] = {name: PurePath(path).name for name, path in facts["instruments"].items()}
kept = ("instruments", "num_sequences", "axis_descriptor")
meta.write_text(json.dumps({key: facts[key] for key in kept}) + "\n")
