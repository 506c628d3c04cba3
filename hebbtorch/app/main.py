"""The `hebbtorch` command."""

import atexit
import contextlib
import gc
import io
import logging
import os
import re
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import JobReturn
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from hebbtorch.app import naming, sweep
from hebbtorch.app.config import CONF, parse
from hebbtorch.app.errors import JobError, describe, only_warning
from hebbtorch.app.job import Terminated, catch_sigterm, run_job
from hebbtorch.app.launching import Supervisor
from hebbtorch.runs.stored import SUMMARY, TABLE

_TEXT_SETTINGS = (
    "name",
    "network.patterns_file",
    "network.weights_file",
    "network.variable",
    "task.file",
    "task.stimulus_file",
    "task.variable",
    "hydra.run.dir",
    "hydra.sweep.dir",
)


class Lifecycle(Callback):
    """Checks the config and the folder before Hydra starts any job.

    A failed check exits by itself, since Hydra swallows a callback's exceptions.
    """

    sweep_folder: ClassVar[Path | None] = None

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        try:
            parse(config).torch_device  # noqa: B018 (raises if the GPU is missing)
            _prepare(config, "run")
        except Exception as error:
            sys.exit(f"Error: {describe(error)}")

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        try:
            Lifecycle.sweep_folder = _prepare(config, "sweep")
            # Reading this once caches the sweep's fixed keys, which a single job's overrides do not tell.
            OmegaConf.select(config, "hydra.sweep.subdir", throw_on_resolution_failure=False)
        except Exception as error:
            sys.exit(f"Error: {describe(error)}")

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **_: Any) -> None:
        # Hydra would keep both for every job until the sweep ends.
        job_return.cfg = job_return.hydra_cfg = None


def _prepare(config: DictConfig, mode: str) -> Path:
    """Make the output folder, and prove that it takes a file."""
    folder = Path(config.hydra[mode].dir).absolute()
    if (folder / ("multirun.yaml" if mode == "run" else SUMMARY)).exists():
        raise ValueError(
            f"{folder} holds a {'sweep' if mode == 'run' else 'single run'}. Choose another name."
        )
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None
    return folder


@contextlib.contextmanager
def _frozen_garbage_collector() -> Iterator[None]:
    """Hide what is already imported from the garbage collector, which would search all of torch again and again."""
    gc.freeze()
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.unfreeze()


@_frozen_garbage_collector()
def main() -> None:
    traceback_wanted = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then hands errors to us instead of printing them
    Lifecycle.sweep_folder = None
    if isinstance(sys.stdout, io.TextIOWrapper):  # a channel's name must not fail a run on an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra would print its notes on fonts
    sys.argv[1:] = map(_quoted, sys.argv[1:])
    catch_sigterm()
    try:
        _launch()
    except KeyboardInterrupt as stop:
        print("Interrupted. Finished jobs are kept.", file=sys.stderr)
        sys.exit(128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT))
    except Exception as error:
        if traceback_wanted:
            raise
        sys.exit(f"Error: {describe(error)}")
    finally:
        if not traceback_wanted:
            del os.environ["HYDRA_FULL_ERROR"]


def _quoted(argument: str) -> str:
    """Quote the value of a setting that is text. Hydra rejects accents and brackets outside quotes, and reads 2024_01_05 as a number."""
    key, _, value = argument.partition("=")
    if key.lstrip("+") in _TEXT_SETTINGS and not re.search(r"""^["']|\$\{|^(choice|glob)\(""", value):
        parts = [
            part
            if re.fullmatch(r"[\w./-]*", part, re.ASCII) and not naming.respelled(part)
            else QuotedString(part, Quote.single).with_quotes()
            for part in value.split(",")
        ]
        return f"{key}={','.join(parts)}"
    return argument


def _launch() -> None:
    """Run Hydra, and then write a sweep's table and list its failures. Hydra calls no `on_multirun_end` after a failed job."""
    supervisor, failure = Supervisor(), None
    try:
        with supervisor.watching():
            hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(run_job)()
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    if (folder := Lifecycle.sweep_folder) is not None:
        _close_sweep(folder, supervisor.failures, draw=not isinstance(failure, KeyboardInterrupt))
    if isinstance(failure, KeyboardInterrupt) or (failure is not None and not supervisor.launched):
        raise failure
    lines = [f"{job}: {message}" for job, message in supervisor.failures.items()]
    problems = ["\n  ".join(["These jobs failed:", *lines])] if lines else []
    if failure is not None:
        problems.append(f"The sweep ended early, and launched no further jobs. {describe(failure)}")
    if problems:
        raise JobError("\n".join(problems)) from failure


def _close_sweep(folder: Path, failures: dict[str, str], *, draw: bool) -> None:
    if rows := sweep.tabulate(folder, failures):
        done = sum(row.status == "ok" for row in rows)
        print(f"{done} of {len(rows)} jobs are finished: {naming.display(folder / TABLE)}", flush=True)
        if draw:
            with only_warning("The sweep's pictures"):
                sweep.draw(folder, rows)
