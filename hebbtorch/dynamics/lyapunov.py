"""Lyapunov exponents by the QR method."""

import math
import warnings
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.couplings.base import Work
from hebbtorch.dynamics.fixed_steps import FixedStepper
from hebbtorch.dynamics.inputs import Input, prepare, states_of_each
from hebbtorch.dynamics.recorder import blank_dead
from hebbtorch.dynamics.schedule import progress_bar
from hebbtorch.dynamics.simulate import Callback
from hebbtorch.dynamics.tableaus import FIXED_STEP
from hebbtorch.dynamics.tangents import TangentSystem
from hebbtorch.model.network import Network

_DEFAULT_STEP = {"rk4": 0.1, "euler": 0.5}  # in units of τ
_HISTORY = 100  # running estimates kept
_BLOCKS = 10  # stretches of the run whose scatter gives the standard error


@dataclass(frozen=True, repr=False, eq=False)
class LyapunovSpectrum:
    """Exponents per unit of time, falling. `history` holds their running estimates at `times`.

    `ok` is False for a member that diverged, whose results are NaN, or whose tangent vectors lost rank.
    """

    exponents: Float[Tensor, "*batch k"]
    standard_error: Float[Tensor, "*batch k"]
    history: Float[Tensor, "time *batch k"]
    times: Float[Tensor, " time"]
    kaplan_yorke_dimension: Float[Tensor, "*batch"]
    entropy_rate: Float[Tensor, "*batch"]
    final: Float[Tensor, "*batch neuron"]
    ok: Bool[Tensor, "*batch"]
    qr_every: float

    def __repr__(self) -> str:
        largest = self.exponents[..., 0].nanmean()
        return f"LyapunovSpectrum(exponents={tuple(self.exponents.shape)}, mean largest={largest:.4g})"


@torch.no_grad()
@no_autocast
def lyapunov_spectrum(
    net: Network,
    initial: ArrayLike,
    duration: float,
    *,
    transient: float | None = None,
    k: int | None = None,
    method: str = "rk4",
    dt: float | None = None,
    qr_every: float | None = None,
    input: Input = None,
    seed: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> LyapunovSpectrum:
    """The `k` largest exponents, or all N, averaged over `duration` after `transient`.

    Tangent vectors follow the linearised dynamics and are orthonormalised every `qr_every`; exponent i is
    the sum of ln|Rᵢᵢ| over the time. The standard error comes from the scatter between ten stretches of the
    run, so it holds if a tenth of the run is longer than the dynamics' memory.

    Args:
        transient: Time for the state to settle and the tangent vectors to align; 100τ by default.
        method: "rk4" for the flow, or "euler" for the exponents of the Euler map.
        dt: The step. By default τ/2 for "euler", and τ/10 for "rk4", less if J is very strong.
        qr_every: A time, like the others. By default it is set from ‖J‖ and the precision, at most 5τ.
        input: As in `simulate`. Its clock starts with the transient.
        seed: Seeds the first tangent vectors.
        callback: Called with the time since the transient and `{"exponents": estimate}`, up to 100 times.
    """
    state, drive = prepare(net, initial, input)
    tau, span = net.tau, _checks.positive("duration", duration) / net.tau
    warm = 100 if transient is None else _checks.positive("transient", transient, or_zero=True) / tau
    tableau = FIXED_STEP[_checks.choice("method", method, FIXED_STEP)]
    k = net.neurons if k is None else _checks.integer("k", k)
    if k > net.neurons:
        raise ValueError(
            f"k={k} is more than the {net.neurons} exponents there are. Pass 1 to {net.neurons}."
        )

    h = _DEFAULT_STEP[method] if dt is None else _checks.positive("dt", dt) / tau
    work = Work(states_of_each(net, state), len(tableau.weights) * (warm + span) / h, vectors=k)
    system = TangentSystem(net, net.operator(work), state, drive, k, seed)
    stiffness = system.stiffness(state)
    if dt is None and method == "rk4":
        h = min(h, 1 / (1 + stiffness))
    interval = (
        _safe_interval(stiffness, state.dtype, method, span)
        if qr_every is None
        else _checks.positive("qr_every", qr_every) / tau
    )
    stride, warm_steps = max(1, math.floor(interval / h + 1e-9)), round(warm / h)
    stepper = FixedStepper(system, tableau, warm_steps * h + span, h)
    stops = math.ceil((stepper.total - warm_steps) / stride)

    def estimate(growth: Tensor, elapsed: float) -> Tensor:
        """All exponents that could be among the first k, from the tangent vectors' summed growth."""
        decay = _euler_decay(h, elapsed) if method == "euler" else -elapsed
        padded = torch.nn.functional.pad(growth, (0, min(k, net.neurons - system.width)), value=decay)
        return blank_dead(padded / (elapsed * tau), stepper.alive)

    growth = state.new_zeros((*state.shape[:-1], system.count), dtype=torch.float64)
    full_rank, running, times = stepper.alive, [], []
    with progress_bar("lyapunov", stepper.total, progress) as bar:
        for stop in range(-math.ceil(warm_steps / stride) + 1, stops + 1):
            stepper.advance_to_step(min(warm_steps + stop * stride, stepper.total))
            stepper.y, logs, kept = system.orthonormalize(stepper.y)
            bar.update(stepper.steps - bar.n)
            if stop > 0:
                growth, full_rank = growth + logs, full_rank & kept
                if stop * _HISTORY // stops > (stop - 1) * _HISTORY // stops:
                    times.append(min(stop * stride * h, span) * tau)
                    running.append(estimate(growth, times[-1] / tau))
                    if callback is not None:
                        callback(times[-1], {"exponents": running[-1].topk(k).values.to(state.dtype)})
    stepper.warn()
    if (stepper.alive & ~full_rank).any():
        warnings.warn(
            f"The tangent vectors lost rank between QR steps {stride * h * tau:g} apart, so the smaller exponents "
            "are wrong; see `.ok`. Lower qr_every or dt, or use float64.",
            RuntimeWarning,
            stacklevel=3,
        )

    history = torch.stack(running)
    history = history.gather(-1, history[-1].topk(k).indices.expand(len(history), *history.shape[1:-1], k))
    exponents, complete = history[-1], k == net.neurons
    return LyapunovSpectrum(
        exponents=exponents.to(state.dtype),
        standard_error=_standard_error(history, history.new_tensor(times)).to(state.dtype),
        history=history.to(state.dtype),
        times=state.new_tensor(times),
        kaplan_yorke_dimension=_kaplan_yorke(exponents, complete).to(state.dtype),
        entropy_rate=torch.where(
            complete | (exponents[..., -1] <= 0), exponents.clamp_min(0).sum(-1), torch.nan
        ).to(state.dtype),
        final=blank_dead(system.currents(stepper.y), stepper.alive),
        ok=stepper.alive & full_rank,
        qr_every=stride * h * tau,
    )


def _safe_interval(stiffness: float, dtype: torch.dtype, method: str, span: float) -> float:
    """Growth rates differ by at most 2‖Jφ‖, and that spread may use up three quarters of the digits."""
    spread = 2 * stiffness * (2 if method == "euler" else 1)  # Euler's map contracts harder than the flow
    return min(5, -0.75 * math.log(torch.finfo(dtype).eps) / max(spread, 1e-9), span / 5)


def _euler_decay(h: float, elapsed: float) -> float:
    """The logarithm of what Euler steps leave of dr/dt = −r, the last of them perhaps short."""
    steps = math.floor(elapsed / h + 1e-9)
    factors = [(steps, abs(1 - h)), (1, abs(1 - (elapsed - steps * h)))]
    return sum(count * (math.log(factor) if factor else -math.inf) for count, factor in factors if count)


def _standard_error(history: Tensor, times: Tensor) -> Tensor:
    """By batch means; NaN if the run has a single stretch."""
    blocks = min(_BLOCKS, len(times))
    ends = [(block + 1) * len(times) // blocks - 1 for block in range(blocks)]
    t = times[ends].reshape(-1, *[1] * (history.ndim - 1))
    surplus = (history[ends] - history[-1]) * t
    surplus, lengths = (part.diff(dim=0, prepend=torch.zeros_like(part[:1])) for part in (surplus, t))
    return ((surplus.square() / lengths).sum(0) / ((blocks - 1) * times[-1])).sqrt()


def _kaplan_yorke(exponents: Tensor, complete: bool) -> Tensor:
    """Where the running sum of the exponents crosses zero; NaN if that lies beyond those computed."""
    count = exponents.shape[-1]
    expanding = exponents.cumsum(-1) >= 0
    whole = expanding.sum(-1)
    following = exponents.gather(-1, whole.clamp_max(count - 1)[..., None])[..., 0]
    dimension = whole + torch.where(expanding, exponents, 0).sum(-1) / following.abs()
    return torch.where(whole < count, dimension, count if complete else torch.nan)
