"""One job in one run folder: claim it, run the task, save the results, and only then draw."""

import contextlib
import importlib
import json
import math
import os
import platform
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NoReturn

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from hebbtorch._warnings import warn
from hebbtorch.app import naming, networks, notices, printout, resuming, tasks
from hebbtorch.app.board import Board
from hebbtorch.app.config import flatten, parse
from hebbtorch.app.errors import JobError, brief, describe, only_warning
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.runs.files import PARTIAL, atomic, try_lock
from hebbtorch.runs.stored import FIGURES, FORMAT_VERSION, LOG, PRODUCTS, RESULTS, SUMMARY, read_summary

_UNDRAWN = (
    "The run was stopped before all its pictures were drawn. For those, delete its folder and run it again."
)
_SAID: set[str] = set()  # what this process has told the user, which need not be repeated for each job


class Terminated(KeyboardInterrupt):
    """SIGTERM, handled as Ctrl-C is."""


def catch_sigterm() -> None:
    def stop(*_: object) -> NoReturn:
        raise Terminated

    # A launcher that has its own handler, as submitit does, keeps it.
    if (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    ):
        signal.signal(signal.SIGTERM, stop)


def run_job(composed: DictConfig) -> float | list[float] | None:
    """Hydra's task function. It returns the `objective`, for a sweeper that optimises."""
    catch_sigterm()
    hydra = HydraConfig.get()
    # Under Slurm a job takes the cores that it was given. Joblib shares them out by itself.
    if "SLURM_CPUS_PER_TASK" in os.environ and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(int(os.environ["SLURM_CPUS_PER_TASK"]))
    job = Job(
        Path(hydra.runtime.output_dir), naming.settings(hydra.overrides.task), hydra.mode == RunMode.MULTIRUN
    )
    try:
        return job.run(composed)
    except Exception as error:
        message = describe(error, flatten(job.summary["config"]))
        if not job.in_sweep:
            sys.exit(f"Error: {message}")
    # Raised out here, so that the sweep does not keep the failed job's frames and tensors alive.
    print(f"Error: {job.folder.name}: {message}", file=sys.stderr, flush=True)
    raise JobError(message, job.folder.name)


class Job:
    """Runs a task in a folder, and keeps the summary that says how it ended."""

    def __init__(self, folder: Path, overrides: dict[str, str], in_sweep: bool) -> None:
        self.folder, self.in_sweep = folder, in_sweep
        self.summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "status": "failed",
            "metrics": {},
            "config": {},
            "environment": {},
            "overrides": overrides,
            "inputs": {},
            "test": None,
            "remarks": [],
            "warnings": [],
        }

    def run(self, composed: DictConfig) -> float | list[float] | None:
        """Run the task unless the folder holds it finished already, and return the `objective`."""
        products = [name for name in PRODUCTS if (self.folder / name).exists()]
        if products and not any((self.folder / name).exists() for name in (LOG, SUMMARY)):
            raise ValueError(
                f"{self.folder} holds a {products[0]} that hebbtorch did not write. Choose another folder."
            )
        with (self.folder / LOG).open("ab", buffering=0) as log:
            if not try_lock(log):
                raise ValueError(
                    f"Another job is running in {self.folder}. Wait for it, or choose another name."
                )
            stored = read_summary(self.folder)
            has_results = stored is not None and (stored["status"] == "ok" or bool(products))
            with contextlib.nullcontext() if has_results else self._recording_failure(log):
                config = self._configure(composed)
            if stored is not None and has_results:
                resuming.refuse_other_config(self.folder, stored, self.summary)
                if stored["status"] == "ok" and (self.folder / RESULTS).exists():
                    lacks_pictures = config.plots and not stored["config"]["plots"]
                    caveat = " with plots=false" if lacks_pictures else ""
                    self._announce(stored, f"Already finished{caveat}:")
                    return _objective(config, stored["metrics"])
            self._clear(figures=stored is not None)
            with self._recording_warnings(log), contextlib.closing(Board(self.folder)) as board:
                report = Report(self.folder, board, plots=config.plots, progress=sys.stderr.isatty())
                with self._recording_failure(log):
                    self._compute(config, report, log)
                self._show(report)
            with contextlib.suppress(BrokenPipeError):  # as under `| head`; the results are saved
                self._announce(self.summary, "Results:")
        return _objective(config, self.summary["metrics"])

    def _configure(self, composed: DictConfig) -> Config:
        """Parse the config, give it the defaults with which its sweep began, and fit it to the files that it reads."""
        config = parse(composed)
        former = resuming.former_defaults(self.folder, config.task.name, in_sweep=self.in_sweep)
        config = resuming.with_defaults(config, former, self.summary["overrides"])
        config = networks.kind(config).fit_config(self.summary["overrides"])
        self.summary |= {
            "config": config.as_dict(),
            "inputs": tasks.fingerprints(config),
            "former_defaults": former,
        }
        return config

    def _clear(self, *, figures: bool) -> None:
        """Remove what an unfinished try left. The summary goes first, so that it never outlives its results."""
        drawn = [f"{FIGURES}/*.{kind}" for kind in ("png", "pdf", "gif")] if figures else []
        for pattern in (
            SUMMARY,
            *PRODUCTS,
            f".*{PARTIAL}",
            f"{FIGURES}/.*{PARTIAL}",
            *drawn,
        ):
            for path in self.folder.glob(pattern):
                path.unlink()

    def _compute(self, config: Config, report: Report, log: IO[bytes]) -> None:
        self.summary |= {
            "environment": _environment(config),
            "metrics": report.metrics,
            "remarks": report.remarks,
        }
        sentence = _say_device(self.summary["environment"])
        _note(log, f"Started with {self.summary['overrides'] or 'the defaults'}. {sentence}")
        if config.chosen_device.has_unusable_gpu:
            warn(sentence)
        began = time.perf_counter()
        tasks.run(config, report)
        self.summary |= {"seconds": round(time.perf_counter() - began, 3), "test": report.test}
        report.save_arrays()
        if report.pictures:  # this remark is taken back once they are drawn
            self.summary["remarks"] = [*report.remarks, _UNDRAWN]
        self._finish("ok")
        _note(log, f"Computed {report.metrics}")

    def _show(self, report: Report) -> None:
        """Write the TensorBoard log and the pictures. The results are safe by now, so nothing here fails the job."""
        saved = json.dumps(self.summary)
        with only_warning("The TensorBoard log"):
            report.board.hyperparameters(flatten(self.summary["config"]))
            report.show()
        if report.board.first_error is not None:
            warn(f"The TensorBoard log failed: {brief(report.board.first_error)}")
        self.summary["remarks"] = report.remarks
        if json.dumps(self.summary) != saved:
            with only_warning("Updating the summary"):
                self._finish("ok")

    def _finish(self, status: str) -> None:
        self.summary["status"] = status
        with atomic(self.folder / SUMMARY) as file:
            file.write(json.dumps(self.summary, indent=2, allow_nan=False).encode() + b"\n")

    @contextlib.contextmanager
    def _recording_failure(self, log: IO[bytes]) -> Iterator[None]:
        """Write any failure or interruption into the log and the summary, and raise it again."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            stopped = isinstance(error, KeyboardInterrupt)
            if stopped and (self.folder / SUMMARY).exists():  # the signal came just after the last write
                raise
            self.summary["error"] = (
                "Interrupted" if stopped else describe(error, flatten(self.summary["config"]))
            )
            _note(log, f"{self.summary['error']}\n{traceback.format_exc()}")
            with contextlib.suppress(OSError):  # the disk may be what failed
                self._finish("interrupted" if stopped else "failed")
            raise

    @contextlib.contextmanager
    def _recording_warnings(self, log: IO[bytes]) -> Iterator[None]:
        """Print each warning and notice once, and keep it in the log."""

        def show(message: Warning | str, *_: object, **__: object) -> None:
            if str(message) not in self.summary["warnings"]:
                self.summary["warnings"].append(str(message))
                _note(log, f"Warning: {message}")
                print(f"Warning: {message}", file=sys.stderr, flush=True)

        def say(notice: str) -> None:
            _note(log, notice)
            print(notice, file=sys.stderr, flush=True)

        with warnings.catch_warnings(), notices.forwarded(say):
            warnings.simplefilter("always", RuntimeWarning)
            warnings.showwarning = show
            yield

    def _announce(self, summary: dict[str, Any], heading: str) -> None:
        """Print the metrics: as one line in a sweep, and else as a table."""
        metrics, task = summary["metrics"], summary["config"]["task"]["name"]
        said = [_say_device(summary["environment"])] if summary is self.summary else []
        if self.in_sweep:
            for sentence in set(said) - _SAID:
                print(sentence)
            _SAID.update(said)
            headline = tasks.headline(summary["config"], metrics)
            shown = (f" {name}={printout.value_of(name, metrics, task=task)}" for name in headline)
            print(heading, self.folder.name, *shown, flush=True)
            return
        print(
            *printout.table(metrics, task),
            *summary.get("remarks", []),
            *said,
            f"{heading} {naming.display(self.folder)}",
            sep="\n",
            flush=True,
        )


def _objective(config: Config, metrics: dict[str, float | None]) -> float | list[float] | None:
    if config.objective is None:
        return None
    if unknown := [name for name in config.objective if name not in metrics]:
        raise ValueError(
            f"objective={unknown[0]} is no metric of this task. Its results are saved. Choose from: {', '.join(metrics)}."
        )
    values = [math.nan if (value := metrics[name]) is None else float(value) for name in config.objective]
    return values[0] if len(values) == 1 else values


def _note(log: IO[bytes], text: str) -> None:
    with contextlib.suppress(OSError):
        log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n".encode(errors="backslashreplace"))


def _environment(config: Config) -> dict[str, Any]:
    found: dict[str, Any] = {"python": platform.python_version(), "platform": platform.platform()}
    for package in ("hebbtorch", "torch", "numpy", "scipy"):
        found[package] = str(importlib.import_module(package).__version__)
    device, reason, _ = config.chosen_device
    gpu = torch.cuda.get_device_name(device) if device.type == "cuda" else None
    return found | {
        "device": str(device),
        "device_reason": reason,
        "gpu": gpu,
        "threads": torch.get_num_threads(),
    }


def _say_device(environment: dict[str, Any]) -> str:
    model = f" ({environment['gpu']})" if environment["gpu"] else ""
    return f"Device: {environment['device']}{model}, since {environment['device_reason']}."
