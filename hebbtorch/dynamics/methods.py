"""Check the arguments that choose a method, convert their times to units of τ, and build the stepper."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch

from hebbtorch import _checks
from hebbtorch._warnings import warn
from hebbtorch.dynamics.inputs import Start
from hebbtorch.model.following import calls_network
from hebbtorch.model.network import Network
from hebbtorch.solvers.clock import whole_steps
from hebbtorch.solvers.fixed_steps import Scheme
from hebbtorch.solvers.noise import Noise
from hebbtorch.solvers.step_control import Control
from hebbtorch.solvers.step_limit import StepLimit
from hebbtorch.solvers.system import System
from hebbtorch.solvers.tableaus import EULER, FIXED_STEP

_DEFAULT_STEP = {"rk4": 0.1, "euler": 0.05, "map": 1.0}  # in units of τ
_DEFAULT_RTOL = 5e-5

S = TypeVar("S")


@dataclass(frozen=True)
class Adaptive:
    """The settings of a run with Dormand–Prince steps. `max_step` is in units of τ."""

    start: Start
    tau: float
    rtol: float
    atol: float
    max_step: float
    max_steps: int | None
    is_map = False

    @property
    def tolerance_factor(self) -> float:
        """Roughly how many times more steps this tolerance needs than the default one."""
        return float(max(1, _DEFAULT_RTOL / self.rtol) ** 0.2)

    def evaluations(self, duration: float, breaks: int) -> float:
        """Estimate the evaluations in a run, assuming steps of about τ and one more step for each break."""
        return 6 * duration / self.tau / min(1, self.max_step) + 7 * breaks

    def records(self, start: float, save_every: float) -> tuple[float, float]:
        """Return the time from which records are counted, and the time between them."""
        return start, save_every

    def stepper(self, kind: Callable[..., S], system: System, end: float) -> S:
        """Build the stepper of the class `kind`, which takes the arguments of `AdaptiveStepper`."""
        control = Control(system, self.rtol, self.atol, self.max_step)
        t = self.start.time / self.tau
        return kind(system, control, StepLimit(self.max_steps, t), self.start.alive, t, end / self.tau)


@dataclass(frozen=True)
class Fixed:
    """The settings of a run with fixed steps. It has the same methods as `Adaptive`."""

    start: Start
    tau: float
    scheme: Scheme
    source: int | torch.Generator | None  # the seed or the generator of the noise
    whole: bool  # whether the run must end on a step
    tolerance_factor = 1.0

    @property
    def is_map(self) -> bool:
        return self.scheme.is_map

    def evaluations(self, duration: float, breaks: int) -> float:
        return len(self.scheme.tableau.weights) * (duration / self.tau / self.scheme.h + breaks)

    def records(self, start: float, save_every: float) -> tuple[float, float]:
        """Return the time from which records are counted and their spacing, both rounded to whole steps."""
        h, tau = self.scheme.h, self.tau
        return whole_steps(start / tau, h) * h * tau, max(1, round(save_every / tau / h)) * h * tau

    @cached_property
    def _noise(self) -> Noise | None:
        """The run's noise. It is built only once, since it may take a seed from torch's global stream."""
        start = self.start
        return (
            Noise.following(start.noise, self.source, start.alive.numel(), start.time)
            if start.noise_levels
            else None
        )

    def stepper(self, kind: Callable[..., S], system: System, end: float) -> S:
        """Build the stepper of the class `kind`, which takes the arguments of `FixedStepper`."""
        return kind(
            system,
            self.scheme,
            self.start.alive,
            self._in_units_of_tau(self.start.time),
            self._in_units_of_tau(end),
            self._noise,
        )

    def _in_units_of_tau(self, time: float) -> float:
        """Convert a time to units of τ. For `method="map"`, check that it is a whole number of steps."""
        h, steps = self.scheme.h, time / self.tau / self.scheme.h
        if self.whole and abs(steps - round(steps)) > 1e-6 * steps:
            raise ValueError(
                f"A map takes whole steps, and the time {time:g} is {steps:g} steps of dt={h * self.tau:g}. "
                "Pass a duration that is a multiple of dt."
            )
        return round(steps) * h if self.whole else time / self.tau


def fixed_method(
    net: Network, method: str, h: float, start: Start, source: int | torch.Generator | None
) -> Fixed:
    """Return the settings for fixed steps of length `h`, in units of τ.

    Euler steps of exactly τ count as a map, r ← J Φ(r) + input, and not as an approximation of the flow.
    """
    _check_noise(method, start)
    tableau = FIXED_STEP[method]
    is_map = method == "map" or (tableau is EULER and abs(h - 1) < 1e-9)
    return Fixed(start, net.tau, Scheme(tableau, h, is_map), source, whole=method == "map")


def choose_method(
    net: Network,
    method: str,
    start: Start,
    *,
    dt: float | None,
    rtol: float,
    atol: float,
    max_step: float | None,
    max_steps: int | None,
    source: int | torch.Generator | None,
) -> Adaptive | Fixed:
    """Check the solver's arguments to `simulate`, and return the settings that they describe."""
    if _checks.choice("method", method, ["dopri5", *FIXED_STEP]) in FIXED_STEP:
        if max_steps is not None:
            raise ValueError(
                f"max_steps={max_steps} has no effect on method={method!r}, whose dt sets the steps."
            )
        h = _DEFAULT_STEP[method] if dt is None else _checks.positive("dt", dt) / net.tau
        return fixed_method(net, method, h, start, source)
    _check_noise(method, start)
    if dt is not None:
        raise ValueError(f"dt={dt} has no effect on method='dopri5'. Use max_step, or method='rk4'.")
    # A function of time, be it the input or the network's own forward, may hold a pulse that a long step would miss.
    longest = 1.0 if start.drive.latest is not None or calls_network(net) else 10.0
    if max_step is not None:
        longest = _checks.positive("max_step", max_step) / net.tau
    most = None if max_steps is None else _checks.integer("max_steps", max_steps)
    return Adaptive(start, net.tau, *_tolerances(rtol, atol, net.dtype), longest, most)


def noise_source(seed: int | None, generator: Any) -> int | torch.Generator | None:
    """Return the generator if there is one, and otherwise the seed."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator is a {type(generator).__name__}. Pass a torch.Generator, or a number as seed."
        )
    return seed if generator is None else generator


def _check_noise(method: str, start: Start) -> None:
    if start.noise_levels and FIXED_STEP.get(method) is not EULER:
        raise ValueError(
            f"{start.noise_levels} cannot be integrated by method={method!r}. Use method='euler'."
        )


def _tolerances(rtol: float, atol: float, dtype: torch.dtype) -> tuple[float, float]:
    """Check the tolerances, and raise `rtol` with a warning if `dtype` cannot reach it."""
    rtol = _checks.positive("rtol", rtol)
    atol = _checks.positive("atol", atol, or_zero=True)
    floor = torch.finfo(dtype).eps / 2
    if rtol < floor:
        warn(f"rtol={rtol:g} is finer than {dtype} can hold; using {floor:.1g}. Use float64 for more digits.")
    return max(rtol, floor), atol
