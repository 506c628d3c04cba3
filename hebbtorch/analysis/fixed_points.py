"""Fixed points by damped Newton iteration, from many guesses at once."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.couplings.base import Workload
from hebbtorch.dynamics.inputs import prepare
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network, check_network
from hebbtorch.model.states import State, as_state
from hebbtorch.solvers.system import rms
from hebbtorch.spectra.instability import instability
from hebbtorch.spectra.linearizer import Linearizer, linearizer_of

_CHUNK = 2**25  # numbers in the Jacobians that exist at one time
_USUAL_ITERATIONS = 10  # a guess at the work, by which the form of J is chosen
_HALVINGS = 8  # of the step, in one line search
_STALLS = 4  # failed line searches in a row that end a guess


@dataclass(frozen=True, repr=False, eq=False)
class FixedPoints:
    """The result of `find_fixed_points`, with one entry for each of K guesses and each network.

    Every field but `states` has shape `(K, *batch)`. The stable points, each once, are
    `points.states[points.distinct & (points.unstable_directions == 0)]`.

    Attributes:
        states: Where each guess ended, of shape `(K, *batch, V·N)`.
        converged: Whether that is a fixed point, to the tolerance.
        residual: The root mean square of τ dx/dt there.
        unstable_directions: How many of the point's `eigenvalues` have a real part above 1, so that 0 is stable.
            It is −1 without convergence, and where the point is `undecided`. In a large sparse network the count
            stops at 64, with a warning.
        right_edge: The largest real part of those eigenvalues. It is NaN where the count is −1.
        distinct: Whether this is the first converged guess that found its point.
    """

    states: Float[Tensor, "guess *batch size"]
    converged: Bool[Tensor, "guess *batch"]
    residual: Float[Tensor, "guess *batch"]
    unstable_directions: Int[Tensor, "guess *batch"]
    right_edge: Float[Tensor, "guess *batch"]
    distinct: Bool[Tensor, "guess *batch"]

    @property
    def undecided(self) -> Bool[Tensor, "guess *batch"]:
        """Which converged points have a stability that cannot be told, of shape `(K, *batch)`.

        Either a neuron is on a kink or jump of its activation, as at rest with ReLU, or rounding alone could move an
        eigenvalue across 1, or Arnoldi's method failed.
        """
        return self.converged & (self.unstable_directions < 0)

    def __repr__(self) -> str:
        counts = f"{int(self.converged.sum())} of {self.converged.numel()} converged"
        undecided = int((self.distinct & self.undecided).sum())
        note = f", {undecided} undecided" if undecided else ""
        return f"FixedPoints({counts}, {int(self.distinct.sum())} distinct{note})"


@torch.no_grad()
@no_autocast
def find_fixed_points(
    net: Network,
    guesses: State,
    *,
    input: ArrayLike | None = None,
    tolerance: float | None = None,
    max_iterations: int = 60,
) -> FixedPoints:
    """Find states that stand still under a constant input, and count their unstable directions.

    Damped Newton iteration runs from all guesses at once. It takes most random guesses to r = 0, so states from a
    run make better ones, and it can miss points. In a sparse network of more than 600 neurons its steps use GMRES,
    which may not find a point with many unstable directions. With tanh and no input, −r is a fixed point whenever
    r is, and counts as another.

    Args:
        net: Any network but a deferred one.
        guesses: K states to start from, of shape `(K, *batch, V·N)`, or their first variable, or a dict of
            variables. Guesses of shape `(K, N)` serve every network of a batch.
        input: A constant input, which broadcasts to `(*batch, N)`. None is no input.
        tolerance: A guess has converged when its residual is below `tolerance` · max(1, rms(r)). In a cell with
            other dynamics than the default, each variable is judged by the size of its own terms. None is 1e-10 in
            float64 and 1e-5 in float32. Two points are the same if they are within √`tolerance` of their size, or
            at a bifurcation within what Newton's method leaves open.
        max_iterations: The most Newton steps for each guess.

    Returns:
        A `FixedPoints`, with the `states`, whether each `converged`, its `unstable_directions`, and which are
        `distinct`. A guess that finds nothing raises no error.

    Examples:
        >>> points = ht.find_fixed_points(ht.DenseNetwork([[2.0]]), [[-3.0], [0.1], [2.0], [3.0]])
        >>> points.states[points.distinct].abs().round(decimals=2).flatten()  # r = 2 tanh(r)
        tensor([1.9200, 0.0000, 1.9200])
        >>> points.unstable_directions[points.distinct]
        tensor([0, 1, 0])
    """
    if callable(input):
        raise TypeError("input changes in time, and fixed points need a constant one. Pass a tensor.")
    check_network(net)
    states = as_state(net, "guesses", guesses, batched=False)
    if states.ndim < 2:
        raise ValueError(f"guesses has shape {tuple(states.shape)}. Pass (K, *batch, N), as in guess[None].")
    drive = None if input is None else _checks.tensor("input", input, dtype=net.dtype, device=net.device)
    # Guesses that lack the batch axes of the networks or the input get them after their own first axis.
    missing = max(len(net.batch_shape), 0 if drive is None else drive.ndim - 1) + 2 - states.ndim
    start = prepare(net, states[(slice(None), *[None] * missing)], drive, name="guesses")
    states = start.state.clone()
    default = 1e-10 if net.dtype == torch.float64 else 1e-5
    tolerance = default if tolerance is None else _checks.positive("tolerance", tolerance)
    iterations = _checks.integer("max_iterations", max_iterations)

    equation = equation_of(
        net, Workload(start.states_per_network(net), min(iterations, _USUAL_ITERATIONS), reduced=True)
    )
    linearizer = linearizer_of(equation)
    newton = _Newton(linearizer, as_state(net, "rest", {}), drive, tolerance)
    width = net.state_size if equation.calls_network else equation.coupling.width
    chunk = max(1, _CHUNK // (states[0].numel() * width))
    uncertainty = torch.cat([newton.solve(part, iterations) for part in states.split(chunk)])
    mismatch = newton.mismatch(states)
    residual, converged = rms(mismatch), newton.has_converged(states, mismatch)

    decided = converged & ~linearizer.on_a_kink(states, drive, uncertainty)
    unstable, edge = torch.full_like(residual, -1, dtype=torch.long), torch.full_like(residual, torch.nan)
    for index in _flagged_guesses(decided).split(chunk) if decided.any() else ():
        found = decided[index]
        jacobian = linearizer.at(torch.where(found[..., None], states[index], 0), drive)
        counts, edges = instability(jacobian.reduced(), found)
        unstable[index], edge[index] = torch.where(found, counts, -1), torch.where(found, edges, torch.nan)
    distinct = _first_copies(states - newton.rest, converged, uncertainty, tolerance)
    return FixedPoints(states, converged, residual, unstable, edge, distinct)


class _Newton:
    """Newton's method with a line search, for one equation and one constant input."""

    def __init__(self, linearizer: Linearizer, rest: Tensor, drive: Tensor | None, tolerance: float) -> None:
        self.linearizer, self.rest, self.drive, self.tolerance = linearizer, rest, drive, tolerance

    def mismatch(self, r: Tensor) -> Tensor:
        """Compute τ dr/dt, which is zero at a fixed point."""
        return self.linearizer.equation.derivative(0.0, r, self.drive)

    def has_converged(self, r: Tensor, mismatch: Tensor) -> Tensor:
        sizes = self.linearizer.term_sizes(r, self.drive)
        return (
            rms(mismatch.unflatten(-1, (sizes.shape[-1], -1))) <= self.tolerance * sizes.clamp_min(1)
        ).all(-1)

    def scale(self, r: Tensor) -> Tensor:
        """Return the scale of distances between points. It counts from rest, which may be far from zero."""
        return rms(r - self.rest).clamp_min(1)

    def solve(self, states: Tensor, iterations: int) -> Tensor:
        """Iterate on `states` in place, and return how far each result may be from its root.

        A guess drops out once it has ended for every network. `stalls` counts its failed line searches in a row, and is
        set to the limit when it has converged.
        """
        uncertainty, rounding = torch.zeros_like(states[..., 0]), 16 * torch.finfo(states.dtype).eps
        stalls = torch.zeros_like(states[..., 0], dtype=torch.long)
        for _ in range(iterations):
            live = _flagged_guesses(stalls < _STALLS)
            if not len(live):
                break
            r, is_active = states[live], stalls[live] < _STALLS
            mismatch = self.mismatch(r)
            residual, step = rms(mismatch), self.linearizer.newton_step(r, self.drive, mismatch)
            # A guess that has converged still gets this one step, as a polish.
            done, step_size = self.has_converged(r, mismatch), rms(step)
            searching, before_step = is_active, r
            for _ in range(_HALVINGS):
                better = searching & (rms(self.mismatch(r + step)) < residual)
                r, searching = torch.where(better[..., None], r + step, r), searching & ~better & ~done
                if not searching.any():
                    break
                step = step / 2
            # Where Newton's direction is of no use, as at a singular Jacobian, follow the flow a little.
            states[live] = torch.where(searching[..., None], r + mismatch / 2, r)
            # At a bifurcation the residual is small long before the root, and each step covers only a share of the way.
            resolution = self.tolerance**0.5 * self.scale(r)
            is_long = step_size > resolution / 100
            creeping = is_long & (r != before_step).any(-1)
            remaining = torch.where(is_long, 4 * step_size, 0).nan_to_num(0)
            uncertainty[live] = torch.where(is_active, remaining, uncertainty[live])
            stalls[live] = torch.where(
                (done & ~creeping) | ~is_active, _STALLS, (stalls[live] + 1) * searching
            )
        return uncertainty.clamp(
            rounding * rms(states).clamp_min(1), self.tolerance ** (1 / 3) * self.scale(states)
        )


def _flagged_guesses(flags: Tensor) -> Tensor:
    """Return the indices of the guesses that are flagged for any network."""
    return flags.reshape(len(flags), -1).any(-1).nonzero()[:, 0]


def _first_copies(states: Tensor, converged: Tensor, uncertainty: Tensor, tolerance: float) -> Tensor:
    """Mark each converged guess whose point no earlier guess found."""
    points, found, uncertainty = states.movedim(0, -2), converged.movedim(0, -1), uncertainty.movedim(0, -1)
    distance = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist") / math.sqrt(
        states.shape[-1]
    )
    radius = math.sqrt(tolerance) * rms(points).clamp_min(1) + uncertainty
    same = (distance < radius[..., None] + uncertainty[..., None, :]) & found[..., None, :]
    return (found & ~same.tril(-1).any(-1)).movedim(-1, 0)
