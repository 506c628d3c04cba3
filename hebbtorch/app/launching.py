"""Keep a sweep going past its failures, and learn what became of each job.

Hydra's sweeper stops after the first batch with a failed job, and its submitit launcher at the first job that was
killed, while the others still run. Neither has a hook, and plugins must live in a package of Hydra's. So for the
length of a sweep the launcher is wrapped, and submitit's jobs return their errors instead of raising them.
"""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig, ListConfig

from hebbtorch.app import naming
from hebbtorch.app.errors import TIMED_OUT, JobError, describe
from hebbtorch.app.ranges import tidied_jobs
from hebbtorch.runs.stored import LOG, read_summary


class Supervisor:
    """Stands in for Hydra's launcher, and hands the jobs on to it.

    Attributes:
        failures: The message of each job that failed, by its folder's name.
        launched: Whether the sweep got as far as launching jobs.
    """

    def __init__(self) -> None:
        self.failures: dict[str, str] = {}
        self.launched = False

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Take the place of whichever launcher Hydra builds inside this block."""
        plugins = Plugins.instance()
        instantiate = plugins.instantiate_launcher

        def wrap(hydra_context: Any, task_function: Any, config: DictConfig) -> "Supervisor":
            self.launcher, self.hydra = instantiate(hydra_context, task_function, config), config.hydra
            return self

        with _replaced(plugins, "instantiate_launcher", wrap):
            yield

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        self.launched, job_overrides = True, tidied_jobs(job_overrides, Path(self.hydra.sweep.dir))
        try:
            with self._waiting_for_all():
                results = self.launcher.launch(job_overrides, initial_job_idx)
        except Exception as error:
            results = [self._after_crash(overrides, describe(error)) for overrides in job_overrides]
        for overrides, result in zip(job_overrides, results, strict=True):
            if result.status == JobStatus.FAILED:
                name = getattr(result._return_value, "job", None) or self._folder_of(overrides).name
                self.failures[name] = describe(result._return_value)
                if self.hydra.sweeper._target_.endswith("BasicSweeper"):  # an optimiser has its own policy
                    result.status, result.return_value = JobStatus.COMPLETED, math.nan
            elif "direction" in self.hydra.sweeper:
                result.return_value = _null_as_worst(result.return_value, self.hydra.sweeper.direction)
        return results

    def _folder_of(self, overrides: Sequence[str]) -> Path:
        sweep = self.hydra.sweep.dir
        return Path(sweep, naming.job_name(overrides, sweep, naming.fixed_keys(self.hydra.overrides.task)))

    def _after_crash(self, overrides: Sequence[str], cause: str) -> JobReturn:
        """What became of a job when the launcher itself failed, judged by the job's folder."""
        folder = self._folder_of(overrides)
        with contextlib.suppress(ValueError):
            if (read_summary(folder) or {}).get("status") == "ok":
                return JobReturn(status=JobStatus.COMPLETED, _return_value=math.nan)
        return _failed(f"It {'did not finish' if (folder / LOG).exists() else 'never ran'}. {cause}")

    def _waiting_for_all(self) -> contextlib.AbstractContextManager[None]:
        """Make submitit's jobs return their errors, so that one lost job does not end the wait for the others."""
        if "submitit" not in self.hydra.launcher._target_:
            return contextlib.nullcontext()
        import submitit

        results, began = submitit.Job.results, time.monotonic()

        def outcome(job: Any) -> list[Any]:
            job.wait()
            waited = time.monotonic() - began
            try:
                return results(job)
            except RuntimeError as error:
                return [_failed(self._why_lost(job, str(error), waited))]

        return _replaced(submitit.Job, "results", outcome)

    def _why_lost(self, job: Any, report: str, waited: float) -> str:
        """Tell from submitit's `report` why a job gave no result."""
        local = self.hydra.launcher._target_.endswith("LocalLauncher")  # its jobs wait in no queue
        late = local and waited >= 60 * self.hydra.launcher.timeout_min and "KeyboardInterrupt" in report
        if late or any(sign in report for sign in ("TIMEOUT", "TIME LIMIT", "timed-out")):
            return TIMED_OUT
        if any(sign in report for sign in ("OUT_OF_MEMORY", "oom-kill", "oom_kill")):
            return "It ran out of memory. Raise hydra.launcher.mem_gb, and run again to resume."
        return f"It was killed, perhaps for lack of memory. See {job.paths.stderr}, and run again to resume."


def _null_as_worst(objective: Any, direction: Any) -> Any:
    """Replace an undefined objective by the worst value, since Optuna would end the whole study at a NaN."""
    if isinstance(direction, ListConfig):
        values = objective if isinstance(objective, list) else [objective] * len(direction)
        worst = list(map(_null_as_worst, values, direction)) if len(values) == len(direction) else objective
        return worst[0] if len(direction) == 1 else worst
    if isinstance(objective, float) and math.isnan(objective):
        return -math.inf if "maximize" in str(direction) else math.inf
    return objective


def _failed(message: str) -> JobReturn:
    return JobReturn(status=JobStatus.FAILED, _return_value=JobError(message))


@contextlib.contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Set an attribute for the length of a block."""
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)
