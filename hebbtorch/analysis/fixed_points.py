"""Fixed points by damped Newton iteration, from many guesses at once."""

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
_USUAL_ITERATIONS = 10
_HALVINGS = 8
_STALLS = 4  # failed line searches in a row that end a guess


@dataclass(frozen=True, repr=False, eq=False)
class FixedPoints:
    """One entry for each guess and network.

    `residual` is the root mean square of τ dx/dt. `unstable_directions` counts the `eigenvalues` with
    real part above 1, and `right_edge` is the largest real part; they are −1 and NaN without convergence, and where
    the point is `undecided`. `distinct` marks the first converged copy of each point.
    """

    states: Float[Tensor, "guess *batch size"]
    converged: Bool[Tensor, "guess *batch"]
    residual: Float[Tensor, "guess *batch"]
    unstable_directions: Int[Tensor, "guess *batch"]
    right_edge: Float[Tensor, "guess *batch"]
    distinct: Bool[Tensor, "guess *batch"]

    @property
    def undecided(self) -> Bool[Tensor, "guess *batch"]:
        """Points whose stability cannot be told: a neuron is on a kink or jump, or rounding may decide the side of an eigenvalue."""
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
    """Find states that stand still under a constant `input`, from `guesses` of shape (K, *batch, V·N) or (K, *batch, N).

    Guesses (K, N) serve every network. A guess has converged
    when its residual is below `tolerance` · max(1, rms(r)): by default 1e-10 in
    float64 and 1e-5 otherwise. Of other cells than the plain ones, each variable is judged by the size of its own terms.
    Two points are the same if they are within the square root of that, or, at a
    bifurcation, within what Newton's method leaves open.
    """
    if callable(input):
        raise TypeError("input changes in time, and fixed points need a constant one. Pass a tensor.")
    check_network(net)
    states = as_state(net, "guesses", guesses, batched=False)
    if states.ndim < 2:
        raise ValueError(f"guesses has shape {tuple(states.shape)}. Pass (K, *batch, N), as in guess[None].")
    drive = None if input is None else _checks.tensor("input", input, dtype=net.dtype, device=net.device)
    missing = max(len(net.batch_shape), 0 if drive is None else drive.ndim - 1) + 2 - states.ndim
    start = prepare(net, states[(slice(None), *[None] * missing)], drive, name="guesses")
    states = start.state.clone()
    default = 1e-10 if net.dtype == torch.float64 else 1e-5
    tolerance = default if tolerance is None else _checks.positive("tolerance", tolerance)
    iterations = _checks.integer("max_iterations", max_iterations)

    equation = equation_of(
        net, Workload(start.states_of_each(net), min(iterations, _USUAL_ITERATIONS), reduced=True)
    )
    linearizer = linearizer_of(equation)
    newton = _Newton(linearizer, as_state(net, "rest", {}), drive, tolerance)
    width = net.state_size if equation.is_followed else equation.coupling.width
    chunk = max(1, _CHUNK // (states[0].numel() * width))
    slack = torch.cat([newton.solve(part, iterations) for part in states.split(chunk)])
    mismatch = newton.mismatch(states)
    residual, converged = rms(mismatch), newton.has_converged(states, mismatch)

    decided = converged & ~linearizer.on_a_kink(states, drive, slack)
    unstable, edge = torch.full_like(residual, -1, dtype=torch.long), torch.full_like(residual, torch.nan)
    for index in _any_member(decided).split(chunk) if decided.any() else ():
        found = decided[index]
        jacobian = linearizer.at(torch.where(found[..., None], states[index], 0), drive)
        counts, edges = instability(jacobian.reduced(), found)
        unstable[index], edge[index] = torch.where(found, counts, -1), torch.where(found, edges, torch.nan)
    distinct = _first_copies(states - newton.rest, converged, slack, tolerance)
    return FixedPoints(states, converged, residual, unstable, edge, distinct)


class _Newton:
    def __init__(self, linearizer: Linearizer, rest: Tensor, drive: Tensor | None, tolerance: float) -> None:
        self.linearizer, self.rest, self.drive, self.tolerance = linearizer, rest, drive, tolerance

    def mismatch(self, r: Tensor) -> Tensor:
        return self.linearizer.equation.derivative(0.0, r, self.drive)

    def has_converged(self, r: Tensor, mismatch: Tensor) -> Tensor:
        sizes = self.linearizer.term_sizes(r, self.drive)
        return (
            rms(mismatch.unflatten(-1, (sizes.shape[-1], -1))) <= self.tolerance * sizes.clamp_min(1)
        ).all(-1)

    def scale(self, r: Tensor) -> Tensor:
        """Of distances between points. A cell may rest far from zero."""
        return rms(r - self.rest).clamp_min(1)

    def solve(self, states: Tensor, iterations: int) -> Tensor:
        """Iterate in place, and return how far each result may be from its root.

        A guess drops out once it has ended for every network.
        """
        slack, rounding = torch.zeros_like(states[..., 0]), 16 * torch.finfo(states.dtype).eps
        stalls = torch.zeros_like(states[..., 0], dtype=torch.long)
        for _ in range(iterations):
            live = _any_member(stalls < _STALLS)
            if not len(live):
                break
            r, going = states[live], stalls[live] < _STALLS
            mismatch = self.mismatch(r)
            before, step = rms(mismatch), self.linearizer.newton_step(r, self.drive, mismatch)
            done, reach = (
                self.has_converged(r, mismatch),
                rms(step),
            )  # it still gets this one step, as a polish
            searching, unpolished = going, r
            for _ in range(_HALVINGS):
                better = searching & (rms(self.mismatch(r + step)) < before)
                r, searching = torch.where(better[..., None], r + step, r), searching & ~better & ~done
                if not searching.any():
                    break
                step = step / 2
            # Where Newton's direction is of no use, as at a singular Jacobian, follow the flow a little.
            states[live] = torch.where(searching[..., None], r + mismatch / 2, r)
            # At a bifurcation the residual is small long before the root, and each step covers only a share of the way.
            left = self.tolerance**0.5 * self.scale(r)
            creeping = (reach > left / 100) & (r != unpolished).any(-1)
            slack[live] = torch.where(
                going, torch.where(reach > left / 100, 4 * reach, 0).nan_to_num(0), slack[live]
            )
            stalls[live] = torch.where((done & ~creeping) | ~going, _STALLS, (stalls[live] + 1) * searching)
        return slack.clamp(
            rounding * rms(states).clamp_min(1), self.tolerance ** (1 / 3) * self.scale(states)
        )


def _any_member(flags: Tensor) -> Tensor:
    """The guesses that are flagged for some network."""
    return flags.reshape(len(flags), -1).any(-1).nonzero()[:, 0]


def _first_copies(states: Tensor, converged: Tensor, slack: Tensor, tolerance: float) -> Tensor:
    points, found, slack = states.movedim(0, -2), converged.movedim(0, -1), slack.movedim(0, -1)
    distance = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist") / math.sqrt(
        states.shape[-1]
    )
    reach = math.sqrt(tolerance) * rms(points).clamp_min(1) + slack
    same = (distance < reach[..., None] + slack[..., None, :]) & found[..., None, :]
    return (found & ~same.tril(-1).any(-1)).movedim(-1, 0)
