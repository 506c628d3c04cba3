"""Lyapunov exponents by the QR method."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._precision import no_autocast
from hebbtorch._warnings import warn
from hebbtorch.analysis.exponents import kaplan_yorke, standard_error
from hebbtorch.analysis.tangents import Growth, TangentSystem, grow, system_with_whole_vectors
from hebbtorch.cells.kinks import crosses_a_jump, describe_jumps
from hebbtorch.couplings.base import Workload
from hebbtorch.dynamics.inputs import Input, prepare
from hebbtorch.dynamics.integration import Callback, Progress, progress_bar
from hebbtorch.dynamics.methods import Fixed, fixed_method, noise_source
from hebbtorch.dynamics.noise_levels import NoiseArgument
from hebbtorch.dynamics.paths import advance_generator, check_compile, compiled_equation, plain_stepper
from hebbtorch.dynamics.pattern_system import build_system
from hebbtorch.dynamics.recorder import nan_where_diverged
from hebbtorch.dynamics.records import Run, Stats
from hebbtorch.dynamics.snapshot import Snapshot
from hebbtorch.kernels import UnavailableError
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network, check_network
from hebbtorch.model.states import State
from hebbtorch.solvers.clock import count_steps
from hebbtorch.solvers.fixed_steps import FixedStepper
from hebbtorch.solvers.tableaus import FIXED_STEP

_DEFAULT_STEP = {"rk4": 0.1, "euler": 0.5, "map": 1.0}  # in units of τ
_HISTORY = 100  # running estimates kept
_AT_ONCE = 2**18  # values of ln|Rᵢᵢ| that are held before they are summed
# BLAS's matrix products beat the compiled loop beyond both of these: a number of tangent vectors, and a number
# of multiplications in one evaluation.
_FEW_VECTORS, _LARGE_PRODUCT = 16, 2**23


@dataclass(frozen=True, repr=False, eq=False)
class LyapunovSpectrum:
    """The Lyapunov exponents of each member of a batch, as `lyapunov_spectrum` returns them.

    Times are in the unit of `net.tau`, and exponents are rates in its inverse: 1/s with the default τ.

    Attributes:
        exponents: The k largest exponents in falling order, of shape `(*batch, k)`.
        standard_error: Their standard errors, of shape `(*batch, k)`, from the scatter between ten stretches of the
            run. They do not cover the scatter between networks or attractors, and are too small if a tenth of the
            run is shorter than the dynamics' memory.
        history: Up to 100 running estimates of the exponents, of shape `(T, *batch, k)`.
        times: The time since the transient of each running estimate, of shape `(T,)`.
        kaplan_yorke_dimension: Where the running sum of the exponents crosses zero, of shape `(*batch,)`. It is NaN
            if k is too small to tell. On a limit cycle it is 0 or about 1, by the sign of the largest exponent.
        entropy_rate: The sum of the positive exponents, of shape `(*batch,)`. It is NaN if k is too small to tell.
        final: The state at the end, of shape `(*batch, V·N)`.
        ok: Whether each member's result can be trusted, of shape `(*batch,)`. It is False if the member diverged,
            which makes its results NaN, if its tangent vectors lost rank, or if it crossed a jump of its cell.
        qr_every: The time between QR steps that was used.
        stats: The solver's work and its path, as in a `Run`.
        vectors: The orthonormal tangent vectors at the `final` state, of shape `(*batch, k, V·N)`, or None if they
            were not asked for.
    """

    exponents: Float[Tensor, "*batch k"]
    standard_error: Float[Tensor, "*batch k"]
    history: Float[Tensor, "time *batch k"]
    times: Float[Tensor, " time"]
    kaplan_yorke_dimension: Float[Tensor, "*batch"]
    entropy_rate: Float[Tensor, "*batch"]
    final: Float[Tensor, "*batch size"]
    ok: Bool[Tensor, "*batch"]
    qr_every: float
    stats: Stats | None = None
    vectors: Float[Tensor, "*batch k size"] | None = None

    def __repr__(self) -> str:
        largest = self.exponents[..., 0].nanmean()
        return f"LyapunovSpectrum(exponents={tuple(self.exponents.shape)}, mean largest={largest:.4g})"


@torch.no_grad()
@no_autocast
def lyapunov_spectrum(
    net: Network,
    initial: State | Run,
    duration: float,
    *,
    transient: float | None = None,
    k: int | None = None,
    method: str = "rk4",
    dt: float | None = None,
    qr_every: float | None = None,
    input: Input = None,
    noise: NoiseArgument = 0.0,
    seed: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    generator: torch.Generator | None = None,
    compile: bool = False,
    vectors: bool = False,
) -> LyapunovSpectrum:
    """Measure the largest Lyapunov exponents of a network, or all of them, by the QR method.

    Tangent vectors follow the linearised dynamics along a run, and are orthonormalised every `qr_every`. Exponent i
    is the sum of ln|Rᵢᵢ| over the time. A Hebbian network of the default cell needs only P tangent vectors, since
    its other N − P exponents are those of the leak: −1/τ, or ln|1 − dt/τ|/dt for Euler steps. Many other cells keep
    that saving. A member whose result cannot be trusted gets a warning, and `ok` False.

    Args:
        net: Any network. A deferred one needs a `k` below N.
        initial: The state to start from, of shape `(*batch, V·N)`, or a `Run` to continue.
        duration: The time over which the exponents are averaged, after the transient. Like all times here, it is in
            the unit of `net.tau`.
        transient: The time for the state to settle and the tangent vectors to align. None is 100τ.
        k: How many of the largest exponents to return. None returns all V·N.
        method: `"rk4"` gives the exponents of the flow, which is the equation in continuous time. `"euler"` and
            `"map"` give those of Euler steps, and `"euler"` warns if the steps are unstable where the flow is not.
        dt: The step. None is τ/2 for `"euler"`, τ for `"map"`, and τ/10 for `"rk4"`, or less if J is very strong
            or the cell fast.
        qr_every: The time between QR steps, which is rounded down to whole steps. None chooses a safe one of at
            most 5τ, from the Jacobian's norm and the dtype.
        input: A constant that broadcasts to `(*batch, N)`, a `Stimulus`, or a function of time. Its clock starts
            with the transient, or goes on if `initial` is a `Run`. None is no input.
        noise: Adds `noise` · √(2τ) dW to τ dr, and needs `"euler"` or `"map"`. It is a number, a level for each
            neuron, or a dict of those by variable. The tangent vectors feel no noise, so the exponents say how two
            copies with the same noise part.
        seed: Seeds the first tangent vectors and the noise. None draws from torch's global stream.
        callback: A function that is called up to 100 times, with the time since the transient and
            `{"exponents": estimate}`. It must not change the network.
        progress: Whether to show a progress bar.
        generator: Draws the noise on its own device, as for a GPU. `seed` then seeds only the tangent vectors.
        compile: Whether to hand the steps to `torch.compile`, which helps on a GPU. Deferred networks refuse it.
        vectors: Whether to return the tangent vectors at the end. The first points where a small change has grown
            most, and each further one is orthogonal to those before it. They take k·V·N numbers, so set `k` in a
            large network.

    Returns:
        A `LyapunovSpectrum`, with the `exponents` for each unit of time, their `standard_error` and `history`, the
        `kaplan_yorke_dimension` and the `entropy_rate`. It carries no gradients.

    Raises:
        MemoryError: If the tangent vectors, or the run of a deferred network, would not fit in memory.

    Examples:
        >>> net = ht.DenseNetwork([[0.5, 0.0], [0.0, -1.0]], tau=1)
        >>> found = ht.lyapunov_spectrum(net, [0.0, 0.0], duration=5, transient=5, dt=0.2, seed=0)
        >>> found.exponents.round(decimals=2)  # at a fixed point they are (Re λ − 1)/τ
        tensor([-0.5000, -2.0000])
    """
    check_network(net)
    # `span`, `warm_up`, `h` and `interval` are in units of τ.
    tau, span = net.tau, _checks.positive("duration", duration) / net.tau
    warm_up = 100 if transient is None else _checks.positive("transient", transient, or_zero=True) / tau
    whole_duration = (warm_up + span) * tau
    start = prepare(net, initial, input, whole_duration, noise)
    state, size = start.state, net.state_size
    h = _DEFAULT_STEP[_checks.choice("method", method, FIXED_STEP)]
    h = h if dt is None else _checks.positive("dt", dt) / tau
    k = size if k is None else _checks.integer("k", k)
    if k > size:
        raise ValueError(f"k={k} is more than the {size} exponents there are. Pass 1 to {size}.")

    source = noise_source(seed, generator)
    breaks = len(start.drive.breaks)
    evaluations = fixed_method(net, method, h, start, source).evaluations(whole_duration, breaks)
    work = Workload(
        start.states_per_network(net),
        evaluations,
        vectors=k,
        differentiable=bool(compile),
        duration=whole_duration,
    )
    equation = equation_of(net, work)
    check_compile(compile, equation)
    system = TangentSystem((system_with_whole_vectors if vectors else build_system)(equation, start), k, seed)
    stiffness = system.stiffness(start.time / tau)
    if dt is None and method == "rk4":
        h = min(h, 1 / (1 + stiffness))
    interval = (
        _safe_interval(stiffness, state.dtype, method, span)
        if qr_every is None
        else _checks.positive("qr_every", qr_every) / tau
    )
    solver = fixed_method(net, method, h, start, source)
    # `stride` and `transient_end` count the solver's steps.
    stride = max(1, math.floor(interval / h + 1e-9))
    transient_end = (count_steps(start.time / tau, h) if start.time else 0) + round(warm_up / h)
    work = replace(work, evaluations=solver.evaluations(whole_duration, breaks))
    stepper, take_steps, reason = _choose_path(
        solver, system, work, (transient_end * h + span) * tau, compile=compile
    )
    crossings = _JumpCrossings(
        None if solver.is_map else describe_jumps(equation.linearization), stepper, system
    )
    omitted, copies = _omitted_eigenvalues(system, k)

    def estimate(growth: Tensor, elapsed: np.ndarray, alive: Tensor) -> Tensor:
        """Turn the tangent vectors' summed growth after each of the times `elapsed` into exponents.

        The exponents of the omitted directions are known exactly, and are appended unsorted.
        """
        each = np.stack(
            [omitted.real * time if method == "rk4" else _euler_growth(omitted, h, time) for time in elapsed]
        )
        known = torch.from_numpy(np.repeat(each, copies, -1)).to(growth, non_blocking=True)
        missing_batch_axes = [1] * (growth.ndim - known.ndim)
        known = known.view(len(elapsed), *missing_batch_axes, *known.shape[1:])
        whole = torch.cat([growth, known.expand(*growth.shape[:-1], -1)], -1)
        return nan_where_diverged(
            whole / growth.new_tensor(elapsed * tau).view(-1, *[1] * (growth.ndim - 1)), alive
        )

    # QR steps are numbered from the end of the transient. A running estimate is kept after some of them.
    last = math.ceil((stepper.grid.last - transient_end) / stride)
    qr_steps = np.arange(-math.ceil((transient_end - stepper.index) / stride) + 1, last + 1)
    is_kept = (qr_steps > 0) & (qr_steps * _HISTORY // last > (qr_steps - 1) * _HISTORY // last)
    # The steps run in blocks, which end at the pauses: to bound the memory, to look for jumps, and for the callback.
    block = max(1, _AT_ONCE // (system.count * start.alive.numel()))
    pauses = (qr_steps % block == 0) | bool(crossings.jumps)
    if callback is not None:
        pauses |= is_kept
    growth = state.new_zeros((*state.shape[:-1], system.count), dtype=torch.float64)
    full_rank, began = stepper.alive, stepper.t
    kept_growth, kept_alive, times = [], [], []
    with progress_bar("lyapunov", stepper.end - began, progress) as bar:
        for part in np.split(np.arange(len(qr_steps)), pauses[:-1].nonzero()[0] + 1):
            points = np.minimum(transient_end + qr_steps[part] * stride, stepper.grid.last)
            found = take_steps(points, lambda t: bar.update(t - began - bar.n))
            is_averaging = qr_steps[part[0]] > 0  # no block spans the transient's end, which is a pause
            crossings.update(is_averaging=is_averaging)
            if is_averaging:
                sums, full_rank = growth + found.logs.cumsum(0), full_rank & found.kept_rank.all(0)
                growth = sums[-1]
                for place in is_kept[part].nonzero()[0].tolist():
                    times.append(min(int(qr_steps[part[place]]) * stride * h, span) * tau)
                    kept_growth.append(sums[place].clone())
                    kept_alive.append(found.alive[place].clone())
                if callback is not None and is_kept[part[-1]]:
                    latest = estimate(growth[None], np.array(times[-1:]) / tau, stepper.alive[None])[0]
                    snapshot = Snapshot(net, [])
                    callback(times[-1], {"exponents": latest.topk(k).values.to(state.dtype)})
                    if snapshot.is_stale():
                        raise ValueError(
                            "callback changed the network, whose exponents are being averaged. Call again for each network."
                        )
    advance_generator(generator, stepper)
    stepper.warn()
    crossings.warn()
    if (stepper.alive & ~full_rank).any():
        warn(
            f"The tangent vectors lost rank between QR steps {stride * h * tau:g} apart, so the smaller exponents "
            "are wrong; see `.ok`. Lower qr_every or dt, or use float64."
        )

    history = estimate(torch.stack(kept_growth), np.array(times) / tau, torch.stack(kept_alive))
    order = history[-1].topk(k).indices
    history = history.gather(-1, order.expand(len(history), *history.shape[1:-1], k))
    exponents, complete = history[-1], k == size
    return LyapunovSpectrum(
        exponents=exponents.to(state.dtype),
        standard_error=standard_error(history, history.new_tensor(times)).to(state.dtype),
        history=history.to(state.dtype),
        times=state.new_tensor(times),
        kaplan_yorke_dimension=kaplan_yorke(exponents, complete).to(state.dtype),
        entropy_rate=torch.where(
            complete | (exponents[..., -1] <= 0), exponents.clamp_min(0).sum(-1), torch.nan
        ).to(state.dtype),
        final=nan_where_diverged(system.state(stepper.y), stepper.alive),
        ok=stepper.alive & full_rank & ~crossings.crossed,
        qr_every=stride * h * tau,
        stats=Stats.of(stepper, reason),
        vectors=nan_where_diverged(
            system.vectors(stepper.y).take_along_dim(order[..., None], -2), stepper.alive
        )
        if vectors
        else None,
    )


def _choose_path(
    solver: Fixed, system: TangentSystem, work: Workload, end: float, *, compile: bool
) -> tuple[Any, Callable[[np.ndarray, Progress], Growth], str | None]:
    """Choose the compiled loop or plain torch.

    Return the stepper, the function that takes it through some QR steps, and the reason if the path is plain.
    """
    equation, count = system.base.equation, system.count
    try:
        entries = sum(each.numel() for each in equation.coupling.sources()) / equation.coupling.nets.numel()
        if count > _FEW_VECTORS and count * max(entries, count * system.width) > _LARGE_PRODUCT:
            raise UnavailableError(
                f"{count:,} tangent vectors of this size are quicker in torch's matrix products"
            )
        compiled = compiled_equation(
            equation,
            solver,
            work,
            compile=compile,
            kind="tangents" if system.reduced_block is None else "gains",
        )
        from hebbtorch.analysis.compiled_tangents import CompiledTangents

        in_loop = solver.stepper(functools.partial(CompiledTangents, compiled), system, end)
        return in_loop, in_loop.grow, None
    except UnavailableError as reason:
        stepper: Any = solver.stepper(plain_stepper(solver, compile=compile), system, end)
        return stepper, functools.partial(grow, stepper, system), str(reason)


class _JumpCrossings:
    """Tracks which members cross a jump of their cell, whose effect the tangent vectors miss.

    `jumps` describes the cell's jumps for the warning. If it is None, nothing is tracked.
    """

    def __init__(self, jumps: str | None, stepper: FixedStepper, system: TangentSystem) -> None:
        self.jumps, self.stepper, self.system = jumps, stepper, system
        self.crossed, self.arguments = torch.zeros_like(stepper.alive), self._arguments() if jumps else None

    def _arguments(self) -> Tensor:
        """Return the cell's present field and variables. A field that is only added cannot jump, and is left at 0."""
        equation, state = self.system.base.equation, self.system.state(self.stepper.y)
        field = (
            equation.field(state, self.system.base.drive(self.stepper.t))
            if equation.needs_input
            else equation.like
        )
        return torch.stack(torch.broadcast_tensors(field, *equation.split(state)))

    def update(self, *, is_averaging: bool) -> None:
        """Look for a jump on the straight line since the last call. One in the transient does not count."""
        if self.arguments is not None:
            before, self.arguments = self.arguments, self._arguments()
            if is_averaging:
                cell = self.system.base.equation.cell
                self.crossed = self.crossed | crosses_a_jump(cell, before, self.arguments).any(-1)

    def warn(self) -> None:
        if self.jumps and (self.crossed & self.stepper.alive).any():
            warn(
                f"{self.jumps}, and currents cross there, so the exponents are wrong; see `.ok`. "
                "Use a steep smooth activation."
            )


def _omitted_eigenvalues(system: TangentSystem, k: int) -> tuple[np.ndarray, int]:
    """Return the eigenvalues of D in the directions that no tangent vector follows.

    The second result is how many copies of each may be among the k largest exponents.
    """
    if system.omitted is None:
        return np.zeros(0), 0
    block = system.omitted.block.nan_to_num(0, 0, 0).numpy(force=True)
    return np.linalg.eigvals(block.astype(float)), min(k, system.omitted.copies)


def _safe_interval(stiffness: float, dtype: torch.dtype, method: str, span: float) -> float:
    """Choose the time between QR steps, in units of τ.

    Growth rates differ by at most 2‖1 + D‖, and in one interval that spread may use up three quarters of the digits.
    """
    spread = 2 * stiffness * (1 if method == "rk4" else 2)  # Euler's map contracts harder than the flow
    return min(5, -0.75 * math.log(torch.finfo(dtype).eps) / max(spread, 1e-9), span / 5)


def _euler_growth(eigenvalues: np.ndarray, h: float, elapsed: float) -> np.ndarray:
    """Compute the logarithm of each mode's growth under Euler steps of length `h`, the last of which may be shorter."""
    steps = math.floor(elapsed / h + 1e-9)
    with np.errstate(divide="ignore"):
        last = np.log(np.abs(1 + (elapsed - steps * h) * eigenvalues))
        return last + steps * np.log(np.abs(1 + h * eigenvalues)) if steps else last
