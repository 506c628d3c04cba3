"""Which device a job runs on, and why."""

import multiprocessing
import re
import warnings
from typing import NamedTuple

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode


class Chosen(NamedTuple):
    """A job's device and the reason for it. `has_unusable_gpu` marks a machine whose GPU failed."""

    device: torch.device
    reason: str
    has_unusable_gpu: bool = False


def choose(setting: str) -> Chosen:
    """Choose the device for the setting. A GPU must first do a small sum, since torch also lists those that it has no kernels for."""
    cpu = torch.device("cpu")
    if setting == "cpu":
        return Chosen(cpu, "it was asked for")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the reason says the same in one line
        gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
        faults = []
        for device in _candidates(setting, gpus):
            if (fault := _fault(device)) is None:
                return Chosen(device, "it passed a test" if setting == "auto" else "it was asked for")
            faults.append(f"{device} failed a test: {fault}")
        reason = faults[0] if faults else _why_none(gpus)
    if setting != "auto":
        raise ValueError(f"device={setting} cannot be used, since {reason}. Use device=cpu or auto.")
    return Chosen(cpu, reason, has_unusable_gpu=bool(faults) or "too old" in reason)


def _candidates(setting: str, gpus: int) -> list[torch.device]:
    if ":" in setting:
        indices = [index for index in range(gpus) if index == torch.device(setting).index]
    else:
        indices = [(_worker() + k) % gpus for k in range(gpus)]
    return [torch.device("cuda", index) for index in indices]


def _worker() -> int:
    """The number of this worker, by which jobs that run side by side take the GPUs in turn."""
    if match := re.fullmatch(r"LokyProcess-(\d+)", multiprocessing.current_process().name):
        return int(match[1]) - 1
    hydra = HydraConfig.get() if HydraConfig.initialized() else None
    if hydra is None or hydra.mode != RunMode.MULTIRUN or hydra.launcher._target_.endswith("BasicLauncher"):
        return 0
    return int(hydra.job.get("num", 0))  # type: ignore[attr-defined]


def _fault(device: torch.device) -> str | None:
    """Why the device cannot do a small sum, or None if it can."""
    try:
        torch.ones(2, device=device).sum().item()
    except (RuntimeError, AssertionError) as error:
        return _first_sentence(error)
    return None


def _why_none(gpus: int) -> str:
    """Why there is no GPU to try."""
    if gpus:
        return f"torch sees {gpus} GPUs"
    if not torch.backends.cuda.is_built():
        return "this build of torch has no CUDA"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        return f"CUDA did not start: {_first_sentence(error)}"
    return "torch sees no GPU"


def _first_sentence(error: Exception) -> str:
    return re.split(r"\.\s|\n", str(error).strip())[0].rstrip(".")
