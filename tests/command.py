"""Two ways to call the command: in this process, which is quick, and in a real one."""

import contextlib
import json
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hebbtorch.app.main import main

TINY = ["network.neurons=200", "network.alpha=0.05", "network.batch=2"]
QUICK = [*TINY, "task.duration=0.05", "plots=false"]


def call(folder, *arguments):
    """The exit message or code; None for success."""
    handler = signal.getsignal(signal.SIGTERM)
    with contextlib.chdir(folder), mock.patch.object(sys, "argv", ["hebbtorch", *arguments]):
        try:
            return main()
        except SystemExit as stop:
            return stop.code
        finally:
            signal.signal(signal.SIGTERM, handler)


def start(folder, *arguments, prelude=""):
    """The command in a process of its own, which first runs `prelude`."""
    program = (
        ["-c", f"{prelude}\nfrom hebbtorch.app.main import main\nmain()"] if prelude else ["-m", "hebbtorch"]
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, *program, *arguments], cwd=folder, **pipes)


def finish(process):
    printed = process.communicate(timeout=300)[0]
    return process.returncode, printed


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0, "scalars": 0}).Reload()
