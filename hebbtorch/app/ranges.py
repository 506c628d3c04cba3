"""The values of a swept range, without the rounding of the sums that made them: 0.9, and not 0.8999999999999999."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from hebbtorch.app import naming
from hebbtorch.runs.stored import SUMMARY, read_summary

_SHORT = 10  # digits


def tidied(value: float, scale: float = 0.0) -> float:
    """Round `value` to a short number if only rounding error sets the two apart, as judged among numbers of size `scale`."""
    if not math.isfinite(value) or float(f"{value:.14g}") == value:
        return value
    scale = max(scale, abs(value))
    short = round(value, _SHORT - math.ceil(math.log10(scale))) + 0.0
    return short if abs(short - value) <= 1e-14 * scale else value


def tidied_jobs(jobs: Sequence[Sequence[str]], sweep: Path) -> list[list[str]]:
    """Tidy the numbers in each job's overrides. A job that the `sweep` already stores under untidy numbers keeps those."""
    scales: dict[str, float] = defaultdict(float)
    for key, text in (pair for job in jobs for pair in naming.settings(job).items()):
        with contextlib.suppress(ValueError):
            scales[key] = max(scales[key], abs(float(text)))
    stored: dict[object, list[dict[str, str]]] = {}
    for path in sweep.glob(f"*/{SUMMARY}"):
        with contextlib.suppress(ValueError, OSError):  # that job reports its own damage
            overrides = (read_summary(path.parent) or {}).get("overrides", {})
            stored.setdefault(tuple(_tidied_settings(overrides, scales).items()), []).append(overrides)

    def respelled(job: Sequence[str]) -> list[str]:
        typed = naming.settings(job)
        tidy = _tidied_settings(typed, scales)
        known = stored.get(tuple(tidy.items()), [tidy])
        wanted = typed if typed in known else known[0]
        keys = (override.partition("=")[0] for override in job)
        return [
            override
            if wanted.get(key.lstrip("+")) == typed.get(key.lstrip("+"))
            else f"{key}={wanted[key.lstrip('+')]}"
            for key, override in zip(keys, job, strict=True)
        ]

    return list(map(respelled, jobs))


def _tidied_settings(settings: Mapping[str, str], scales: Mapping[str, float]) -> dict[str, str]:
    found = dict(sorted(settings.items()))
    for key, text in settings.items():
        with contextlib.suppress(ValueError):
            if not text.lstrip("-").isdigit():
                found[key] = repr(tidied(float(text), scales.get(key, 0.0))).removesuffix(".0")
    return found
