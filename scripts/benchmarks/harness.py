"""Run each side of a comparison in a process of its own, warmed up, with the same threads."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch


@dataclass
class Timing:
    seconds: float
    error: float | None = None
    note: str = ""
    megabytes: float = 0.0

    def __str__(self) -> str:
        error = "" if self.error is None else f", error {self.error:.0e}"
        return f"{self.seconds:.3g} s{error}" + (f" ({self.note})" if self.note else "")


class Bench:
    def __init__(self, device: str, threads: int, scratch: str) -> None:
        if device != "cpu" and not torch.cuda.is_available():
            sys.exit(f"--device {device} needs a GPU, and torch sees none. Use --device cpu.")
        self.device, self.scratch = device, Path(scratch)
        for library in ("OMP", "MKL", "OPENBLAS"):
            os.environ[f"{library}_NUM_THREADS"] = str(threads)
        os.environ["TQDM_DISABLE"] = "1"
        print(f"torch {torch.__version__}, device {device}, {threads} threads")

    def side(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(self, *args)`, in a new process."""
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, self, *args).result()

    def time(
        self, work: Callable[[], Any], repeats: int = 3, warm: bool = True, patience: float = 0
    ) -> tuple[float, Any]:
        """The shortest of `repeats` times, or of as many more as fit in `patience` seconds, and the result."""
        times: list[float] = []
        while len(times) < warm + repeats or sum(times) < patience:
            began = time.perf_counter()
            result = work()
            if self.device != "cpu":
                torch.cuda.synchronize()
            times.append(time.perf_counter() - began)
        return min(times[warm:]), result


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    """The most memory that this process has held on the host, plus its peak on the GPU."""
    status = Path("/proc/self/status")
    if who == resource.RUSAGE_SELF and status.exists():  # ru_maxrss would count the parent's peak too
        host = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        host = resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (host + (torch.cuda.max_memory_allocated() if torch.cuda.is_initialized() else 0)) / 1e6


def header(*columns: str) -> None:
    row(*columns or ("Work", "hebbtorch", "Beside", "Its time", "Speed-up"))
    row(*["---"] * (len(columns) or 5))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def compare(work: str, ours: Timing, peer: str, theirs: Timing) -> None:
    ratio = theirs.seconds / ours.seconds
    row(work, ours, peer, theirs, f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2f}×")
