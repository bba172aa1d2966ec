"""Runs a page of the manual as a reader would paste it. As a script, it rewrites what they show.

python -m tests.manual [PAGE...]
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests import command_reference, reference
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```(console|python|toml|qasm)\n(.*?)```", re.S)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)
PICTURES = {
    "late/sweep.png": "late-decoder.png",
    "race/sweep.png": "race.png",
    "clock/sweep.png": "clock.png",
    "shot.png": "verdict.png",
    "threshold.png": "threshold.png",
    "gaps.png": "gaps.png",
    "retry/sweep.png": "retry.png",
    "t-cost.png": "t-cost.png",
    "stale.png": "stale.png",
    "leakage/sweep.png": "leakage.png",
    "burst.png": "burst.png",
    "budget/budget.png": "budget.png",
    "rabi.png": "rabi.png",
    "timeline.png": "timeline.png",
}


class Reader(contextlib.ExitStack):
    """Works in an empty folder with the checkout's examples. Its servers end with it."""

    def __init__(self, folder):
        super().__init__()
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._options = {"cwd": folder, "text": True, "env": os.environ | {"PATH": path}}
        self._folder = folder
        for name in ("examples", "tests"):
            (folder / name).symlink_to(ROOT / name)

    def run(self, command):
        """Returns what it prints. Of a server, that is its first line."""
        words = ["bash", "-ec", command.removesuffix("&")]
        if not command.endswith("&"):
            done = subprocess.run(words, capture_output=True, **self._options)
            assert done.returncode == 0, done.stderr
            return done.stdout
        server = subprocess.Popen(
            words, stdout=subprocess.PIPE, start_new_session=True, **self._options
        )
        self.enter_context(server)
        self.callback(os.killpg, server.pid, signal.SIGKILL)
        return server.stdout.readline()

    def follow(self, block):
        """Returns the block, with what its commands print now."""
        kind, text = block.groups()
        if kind == "console":
            text = COMMAND.sub(lambda each: f"$ {each[1]}\n{self.run(each[1])}", text)
        elif kind == "toml":
            (self._folder / "rack.toml").write_text(text)
            self.run("qecloop config --rack rack.toml" + " --circuit" * ("[decoder]" in text))
        elif kind == "qasm":
            (self._folder / text.split()[1]).write_text(text)  # its first line is `// NAME`
        else:
            name = named[1] if (named := re.match(r"# (\w+\.py)\n", text)) else "example.py"
            (self._folder / name).write_text(text)
            if f"$ python {name}\n" not in block.string:  # or else the page itself runs it
                self.run(f"python {name}")
        return f"```{kind}\n{text}```"


if __name__ == "__main__":
    for generated in (reference, command_reference):
        generated.PAGE.write_text(generated.text())
    for page in [*map(Path, sys.argv[1:])] or PAGES:
        with tempfile.TemporaryDirectory() as scratch, Reader(Path(scratch)) as reader:
            page.write_text(BLOCK.sub(reader.follow, page.read_text()))
            for made, name in PICTURES.items():
                if Path(scratch, made).exists():
                    shutil.copy(Path(scratch, made), ROOT / "docs" / "images" / name)
