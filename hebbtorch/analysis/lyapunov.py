"""Lyapunov exponents by the QR method."""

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
from hebbtorch.dynamics.paths import check_compile, compiled_equation, leave_generator, plain_stepper
from hebbtorch.dynamics.pattern_system import build_system
from hebbtorch.dynamics.recorder import blank_dead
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
_AT_ONCE = 2**18  # logarithms of growth
# Beyond so many tangent vectors, and multiplications in one evaluation, the matrix products of BLAS beat the compiled loop.
_FEW_VECTORS, _LARGE_PRODUCT = 16, 2**23


@dataclass(frozen=True, repr=False, eq=False)
class LyapunovSpectrum:
    """Exponents per unit of time, falling. `history` holds their running estimates at `times`.

    `ok` is False for a member that diverged, whose results are NaN, whose tangent vectors lost rank, or whose
    flow crossed a jump of the activation. `stats` has the solver's work and its path, as a `Run` does.
    `vectors` are the orthonormal tangent vectors at the `final` state, if they were asked for.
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
    """The `k` largest exponents, or all V·N, averaged over `duration` after `transient`.

    Tangent vectors follow the linearised dynamics and are orthonormalised every `qr_every`; exponent i is
    the sum of ln|Rᵢᵢ| over the time. The standard error comes from the scatter between ten stretches of the
    run, so it holds if a tenth of the run is longer than the dynamics' memory.

    Args:
        transient: Time for the state to settle and the tangent vectors to align; 100τ by default.
        method: "rk4" for the flow. "euler" and "map" give the exponents of Euler steps, and "euler" warns
            if those are unstable where the flow is not.
        dt: The step. By default τ/2 for "euler", τ for "map", and τ/10 for "rk4", less if J is very strong or the cell fast.
        qr_every: A time, like the others. By default it is set from the Jacobian's norm and the precision, at most 5τ.
        input, noise: As in `simulate`. The clock starts with the transient, or goes on if `initial` is a `Run`.
            The tangent vectors feel no noise: they say how two copies with the same noise part.
        seed: Seeds the first tangent vectors, and the noise.
        callback: Called with the time since the transient and `{"exponents": estimate}`, up to 100 times.
            It must not change the network.
        generator, compile: As in `simulate`. With a generator, `seed` is left with the tangent vectors.
        vectors: Also return the tangent vectors at the end, (*batch, k, V·N). The first points where a small change has grown
            most, and each further one is orthogonal to those before it. They take k·V·N numbers, so set `k` in a large network.
    """
    check_network(net)
    tau, span = net.tau, _checks.positive("duration", duration) / net.tau
    warm = 100 if transient is None else _checks.positive("transient", transient, or_zero=True) / tau
    start = prepare(net, initial, input, (warm + span) * tau, noise)
    state, size = start.state, net.state_size
    h = _DEFAULT_STEP[_checks.choice("method", method, FIXED_STEP)]
    h = h if dt is None else _checks.positive("dt", dt) / tau
    k = size if k is None else _checks.integer("k", k)
    if k > size:
        raise ValueError(f"k={k} is more than the {size} exponents there are. Pass 1 to {size}.")

    source = noise_source(seed, generator)
    evaluations = fixed_method(net, method, h, start, source).evaluations(
        (warm + span) * tau, len(start.drive.breaks)
    )
    work = Workload(
        start.states_of_each(net),
        evaluations,
        vectors=k,
        differentiable=bool(compile),
        duration=(warm + span) * tau,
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
    solver, stride = fixed_method(net, method, h, start, source), max(1, math.floor(interval / h + 1e-9))
    settled = (count_steps(start.time / tau, h) if start.time else 0) + round(warm / h)
    work = replace(work, evaluations=solver.evaluations((warm + span) * tau, len(start.drive.breaks)))
    stepper, take_steps, reason = _choose_path(
        solver, system, work, (settled * h + span) * tau, compile=compile
    )
    crossings = _Crossings(None if solver.is_map else describe_jumps(equation.linearization), stepper, system)
    omitted, copies = _omitted_eigenvalues(system, k)

    def estimate(growth: Tensor, elapsed: np.ndarray, alive: Tensor) -> Tensor:
        """All exponents that could be among the first k, from the tangent vectors' summed growth after each of some times."""
        each = np.stack(
            [omitted.real * time if method == "rk4" else _euler_growth(omitted, h, time) for time in elapsed]
        )
        column = (len(elapsed), *[1] * (growth.ndim - each.ndim))
        known = (
            torch.from_numpy(np.repeat(each, copies, -1))
            .to(growth, non_blocking=True)
            .view(*column, *each.shape[1:-1], each.shape[-1] * copies)
        )
        whole = torch.cat([growth, known.expand(*growth.shape[:-1], -1)], -1)
        return blank_dead(whole / growth.new_tensor(elapsed * tau).view(-1, *[1] * (growth.ndim - 1)), alive)

    # QR steps are numbered from the end of the transient. A running estimate is kept after some of them.
    last = math.ceil((stepper.grid.last - settled) / stride)
    numbers = np.arange(-math.ceil((settled - stepper.index) / stride) + 1, last + 1)
    is_kept = (numbers > 0) & (numbers * _HISTORY // last > (numbers - 1) * _HISTORY // last)
    pauses = (numbers % max(1, _AT_ONCE // (system.count * start.alive.numel())) == 0) | bool(crossings.jumps)
    if callback is not None:
        pauses |= is_kept
    growth = state.new_zeros((*state.shape[:-1], system.count), dtype=torch.float64)
    full_rank, running, living, times, began = stepper.alive, [], [], [], stepper.t
    with progress_bar("lyapunov", stepper.end - began, progress) as bar:
        for part in np.split(np.arange(len(numbers)), pauses[:-1].nonzero()[0] + 1):
            points = np.minimum(settled + numbers[part] * stride, stepper.grid.last)
            found = take_steps(points, lambda t: bar.update(t - began - bar.n))
            crossings.look(counts=numbers[part[0]] > 0)
            if numbers[part[0]] > 0:  # there is a pause at 0
                sums, full_rank = growth + found.logs.cumsum(0), full_rank & found.kept_rank.all(0)
                growth = sums[-1]
                for place in is_kept[part].nonzero()[0].tolist():
                    times.append(min(int(numbers[part[place]]) * stride * h, span) * tau)
                    running.append(sums[place].clone())
                    living.append(found.alive[place].clone())
                if callback is not None and is_kept[part[-1]]:
                    latest = estimate(growth[None], np.array(times[-1:]) / tau, stepper.alive[None])[0]
                    snapshot = Snapshot(net, [])
                    callback(times[-1], {"exponents": latest.topk(k).values.to(state.dtype)})
                    if snapshot.is_stale():
                        raise ValueError(
                            "callback changed the network, whose exponents are being averaged. Call again for each network."
                        )
    leave_generator(generator, stepper)
    stepper.warn()
    crossings.warn()
    if (stepper.alive & ~full_rank).any():
        warn(
            f"The tangent vectors lost rank between QR steps {stride * h * tau:g} apart, so the smaller exponents "
            "are wrong; see `.ok`. Lower qr_every or dt, or use float64."
        )

    history = estimate(torch.stack(running), np.array(times) / tau, torch.stack(living))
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
        final=blank_dead(system.state(stepper.y), stepper.alive),
        ok=stepper.alive & full_rank & ~crossings.crossed,
        qr_every=stride * h * tau,
        stats=Stats.of(stepper, reason),
        vectors=blank_dead(system.vectors(stepper.y).take_along_dim(order[..., None], -2), stepper.alive)
        if vectors
        else None,
    )


def _choose_path(
    solver: Fixed, system: TangentSystem, work: Workload, end: float, *, compile: bool
) -> tuple[Any, Callable[[np.ndarray, Progress], Growth], str | None]:
    """The stepper, the function that takes it through some QR steps, and why it is plain."""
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


class _Crossings:
    """Which members cross a jump of their cell, if it has the `jumps` described. Tangent vectors miss what that does."""

    def __init__(self, jumps: str | None, stepper: FixedStepper, system: TangentSystem) -> None:
        self.jumps, self.stepper, self.system = jumps, stepper, system
        self.crossed, self.arguments = torch.zeros_like(stepper.alive), self._arguments() if jumps else None

    def _arguments(self) -> Tensor:
        """The cell's, now. A field that only adds cannot matter."""
        equation, state = self.system.base.equation, self.system.state(self.stepper.y)
        field = (
            equation.field(state, self.system.base.drive(self.stepper.t))
            if equation.needs_input
            else equation.like
        )
        return torch.stack(torch.broadcast_tensors(field, *equation.split(state)))

    def look(self, *, counts: bool) -> None:
        if self.arguments is not None:
            before, self.arguments = self.arguments, self._arguments()
            if counts:
                self.crossed = self.crossed | crosses_a_jump(
                    self.system.base.equation.cell, before, self.arguments
                ).any(-1)

    def warn(self) -> None:
        if self.jumps and (self.crossed & self.stepper.alive).any():
            warn(
                f"{self.jumps}, and currents cross there, so the exponents are wrong; see `.ok`. "
                "Use a steep smooth activation."
            )


def _omitted_eigenvalues(system: TangentSystem, k: int) -> tuple[np.ndarray, int]:
    """Those of D in the directions that no tangent vector follows, and how often each could be among the first k."""
    if system.omitted is None:
        return np.zeros(0), 0
    block = system.omitted.block.nan_to_num(0, 0, 0).numpy(force=True)
    return np.linalg.eigvals(block.astype(float)), min(k, system.omitted.copies)


def _safe_interval(stiffness: float, dtype: torch.dtype, method: str, span: float) -> float:
    """Growth rates differ by at most 2‖1 + D‖, and that spread may use up three quarters of the digits."""
    spread = 2 * stiffness * (1 if method == "rk4" else 2)  # Euler's map contracts harder than the flow
    return min(5, -0.75 * math.log(torch.finfo(dtype).eps) / max(spread, 1e-9), span / 5)


def _euler_growth(eigenvalues: np.ndarray, h: float, elapsed: float) -> np.ndarray:
    """The logarithm of what Euler steps make of each mode, the last of them perhaps short."""
    steps = math.floor(elapsed / h + 1e-9)
    with np.errstate(divide="ignore"):
        last = np.log(np.abs(1 + (elapsed - steps * h) * eigenvalues))
        return last + steps * np.log(np.abs(1 + h * eigenvalues)) if steps else last
