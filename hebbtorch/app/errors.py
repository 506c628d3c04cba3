"""Turn an exception into the one short message that the command prints."""

import contextlib
import re
from collections.abc import Iterable, Iterator

import torch
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import InterpolationResolutionError, OmegaConfBaseException

from hebbtorch._errors import ConvergenceError
from hebbtorch._warnings import warn
from hebbtorch.app.config import unknown_setting

TIMED_OUT = "It ran out of time. Raise hydra.launcher.timeout_min, and run again to resume."
_NO_MEMORY = r"can't allocate memory|out of memory|_STATUS_ALLOC_FAILED"


class JobError(Exception):
    """A job's failure, already worded for the user. It crosses process boundaries as plain text."""

    def __init__(self, message: str, job: str | None = None) -> None:
        super().__init__(message)
        self.job = job


def describe(error: BaseException, settings: Iterable[str] = ()) -> str:
    """Word an exception as one short message.

    `settings` are the run's dotted keys. Where the library names an argument, as in `alpha=`, the message names the
    user's key instead, as in `network.alpha=`.
    """
    text = str(error).strip()
    if isinstance(error, JobError):
        return text
    if isinstance(error, InterpolationResolutionError):  # OmegaConf wraps what a resolver raised
        cause: BaseException | None = error
        while isinstance(cause, OmegaConfBaseException):
            cause = cause.__context__
        if isinstance(cause, OSError | ValueError):
            return describe(cause)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return _about_config(error, text)
    if isinstance(error, ValueError | TypeError | ConvergenceError):
        for key in settings:
            if "." in key and not key.endswith(".name"):
                text = re.sub(rf"(?<![\w.]){re.escape(key.rpartition('.')[2])}=", f"{key}=", text)
        return text
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or re.search(_NO_MEMORY, text):
        return "The run ran out of memory. Lower network.neurons, network.batch or network.alpha, or record less."
    if is_from_launcher(error) and "timed-out" in text:
        return TIMED_OUT
    if is_from_launcher(error):
        return (
            f"The launcher failed: {text.partition(chr(10))[0]} Check its settings, and run again to resume."
        )
    if isinstance(error, OSError):
        place = f" {error.filename}" if error.filename else " the results"
        return f"Cannot write{place}: {error.strerror or text}. Fix that or choose another folder, and run again."
    return f"Unexpected {type(error).__name__}: {text.splitlines()[0] if text else ''} (run.log has the traceback)"


def is_from_launcher(error: BaseException) -> bool:
    """Whether a launcher raised this. Submitit ends a job by raising in whatever code is running, so no guard may swallow it."""
    return type(error).__module__.startswith(("submitit", "joblib"))


@contextlib.contextmanager
def only_warning(what: str) -> Iterator[None]:
    """Turn an error into a warning, so that a failed picture or log does not cost a result."""
    try:
        yield
    except Exception as error:
        if is_from_launcher(error):
            raise
        warn(f"{what} failed: {brief(error)}")


def brief(error: BaseException) -> str:
    """The error's type and the first line of its message."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def _about_config(error: BaseException, text: str) -> str:
    """Reword an error of Hydra's or OmegaConf's."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        if option.startswith(("joblib", "submitit")):
            return 'This launcher needs the cluster extra. In the checkout, run: pip install ".[cluster]"'
        return f"{group}={option} is unknown. Choose from: {', '.join(error.options)}."
    if match := re.search(r"Could not override '([^']+)'", text):
        return text if match[1].startswith("hydra") else unknown_setting(match[1])
    if "Ambiguous value" in text:
        return f"{text.splitlines()[0]}. Add -m to sweep over the values, or put a list in brackets."
    if type(error).__name__ == "OverrideParseException":
        return (
            f"Cannot read {getattr(error, 'override', '')!r}. Write settings as key=value, and put a value with "
            "spaces, accents or brackets in two pairs of quotes: \"key='a value'\"."
        )
    cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
    return text.splitlines()[0] + cause


def without_reader_options(message: str) -> str:
    """Add a way out to a reader's message that names an option, since the command has no such keys for patterns and stimuli."""
    if re.search(r"(?<![\w.])(variable|columns|transpose|header|delimiter|decimal|encoding)=", message):
        return f"{message} The command has no such key for this file: save it again, as a plain CSV or NPY of those numbers alone."
    return message
