"""From a solver's arguments, in the user's unit of time, to a stepper."""

import warnings
from dataclasses import dataclass

import torch

from hebbtorch import _checks
from hebbtorch.dynamics.adaptive_steps import AdaptiveStepper
from hebbtorch.dynamics.fixed_steps import FixedStepper
from hebbtorch.dynamics.systems import System
from hebbtorch.dynamics.tableaus import FIXED_STEP, Tableau
from hebbtorch.model.network import Network

_DEFAULT_STEP = {"rk4": 0.1, "euler": 0.05}  # in units of τ


@dataclass(frozen=True)
class Adaptive:
    rtol: float
    atol: float
    max_step: float

    def evaluations(self, span: float) -> float:
        """A guess: steps are about τ long."""
        return 6 * span / min(1, self.max_step)

    def spacing(self, save_every: float, tau: float) -> float:
        return save_every

    def stepper(self, system: System, end: float) -> AdaptiveStepper:
        return AdaptiveStepper(system, end, self.rtol, self.atol, self.max_step)


@dataclass(frozen=True)
class Fixed:
    tableau: Tableau
    h: float
    noise: float = 0.0
    seed: int | None = None

    def evaluations(self, span: float) -> float:
        return len(self.tableau.weights) * span / self.h

    def spacing(self, save_every: float, tau: float) -> float:
        """The time between records, in whole steps."""
        return max(1, round(save_every / tau / self.h)) * self.h * tau

    def stepper(self, system: System, end: float) -> FixedStepper:
        return FixedStepper(system, self.tableau, end, self.h, self.noise, self.seed)


def choose_method(
    net: Network,
    method: str,
    *,
    dt: float | None,
    rtol: float,
    atol: float,
    max_step: float | None,
    noise: float,
    seed: int | None,
    changing_input: bool,
) -> Adaptive | Fixed:
    _checks.choice("method", method, ["dopri5", *FIXED_STEP])
    if noise and method != "euler":
        raise ValueError(f"noise={noise:g} cannot be integrated by method={method!r}. Use method='euler'.")
    if method in FIXED_STEP:
        h = _DEFAULT_STEP[method] if dt is None else _checks.positive("dt", dt) / net.tau
        return Fixed(FIXED_STEP[method], h, noise, seed)
    if dt is not None:
        raise ValueError(f"dt={dt} has no effect on method='dopri5'. Use max_step, or method='rk4'.")
    longest = 1.0 if changing_input else 10.0
    if max_step is not None:
        longest = _checks.positive("max_step", max_step) / net.tau
    return Adaptive(*_tolerances(rtol, atol, net.dtype), longest)


def _tolerances(rtol: float, atol: float, dtype: torch.dtype) -> tuple[float, float]:
    rtol, atol = _checks.positive("rtol", rtol), _checks.positive("atol", atol, or_zero=True)
    floor = torch.finfo(dtype).eps / 2
    if rtol < floor:
        warnings.warn(
            f"rtol={rtol:g} is finer than {dtype} can hold; using {floor:.1g}. Use float64 for more digits.",
            RuntimeWarning,
            stacklevel=3,
        )
    return max(rtol, floor), atol
