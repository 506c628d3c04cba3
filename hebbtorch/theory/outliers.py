"""The single eigenvalues that the populations' mean couplings M put outside the bulk, or into its voids.

They lie where M diag(⟨φG⟩) has the eigenvalue 1. Newton's method moves w and v = wT together, from all the points off
the spectrum that the search for the boundary meets. Those crowd along its edges and enter its voids.
"""

import numpy as np
import torch
from torch import Tensor

from hebbtorch.theory.averages import abs_squared
from hebbtorch.theory.equations import Equations, linearize
from hebbtorch.theory.probes import AtW, far_sites
from hebbtorch.theory.seeds import rays
from hebbtorch.theory.tracer import Tracer, as_complex

_MAX_STARTS, _NEWTON_STEPS = 400, 40
_SAME = 1e-6  # relative; a double root is found to about the square root of rounding


@np.errstate(all="ignore")  # a start that fails gives NaN, and is dropped for it
def find_outliers(equations: Equations) -> np.ndarray:
    """A row (w, v) for each outlier, the rightmost first, and repeated if it is multiple.

    w is counted from the equations' pivot.
    """
    if not equations.mixture.mean.any():
        return np.zeros((0, 2), complex)
    roots = _newton_roots(equations, _starts(equations))
    if equations.symbol.is_conjugate_symmetric:
        is_real = np.abs(roots[:, 0].imag) < _SAME * np.abs(roots[:, 0])
        upper = np.where(roots[:, :1].imag < 0, roots.conj(), roots)
        roots = _distinct(np.where(is_real[:, None], roots.real, upper), _SAME)
        roots = np.concatenate([roots, roots[roots[:, 0].imag > 0].conj()])
    _, responses, power, squares = _solution(equations, torch.from_numpy(roots))
    transfer = (equations.mixture.mean * responses[:, None]).numpy()
    multiplicity = (np.abs(np.linalg.eigvals(np.nan_to_num(transfer)) - 1) < 100 * _SAME).sum(-1)
    roots = roots.repeat(multiplicity * (equations.mixture.level(power, squares).numpy() < 1), 0)
    return roots[np.lexsort((-roots[:, 0].imag, -roots[:, 0].real))]


def differentiable_outliers(roots: np.ndarray, detached: Equations, attached: Equations) -> Tensor:
    """The outliers as a tensor that is differentiable in the law's parameters.

    Their gradient is that of one more Newton step on `attached`, the equations that are joined to the graph.
    """
    w = torch.from_numpy(roots[:, 0] + detached.pivot)
    if attached is detached or not len(roots):
        return w
    beside = roots * (1 + 1e-9)  # at a multiple root itself the slopes vanish
    residuals = torch.stack(_residuals(attached, torch.from_numpy(beside)), -1)
    inverse = torch.from_numpy(np.linalg.inv(_linearized(detached, beside)[1]))
    return w - (inverse[:, 0] * (residuals - residuals.detach())).sum(-1)


def _solution(equations: Equations, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """At each row (w, v): the residual of the equation for T, ⟨φG⟩, the patterns' power, and ⟨|φG|²⟩."""
    w, v = points.unbind(-1)
    b, power = equations.symbol_side(v / w)
    responses, squares = equations.mixture.respond(w + equations.pivot, b)
    return equations.mismatch(v / w, responses) * w, responses, power, squares


def _residuals(equations: Equations, points: Tensor) -> list[Tensor]:
    """The residuals of the equation for T, and of det(diag(1/⟨φG⟩) − M) = 0.

    Written with reciprocals, the determinant is nearly a polynomial in w, which suits Newton's method.
    """
    mismatch, responses, _, _ = _solution(equations, points)
    active = np.flatnonzero(equations.mixture.averages(abs_squared))
    matrices = torch.diag_embed(1 / responses[:, active]) - equations.mixture.mean[active][:, active]
    return [mismatch, torch.linalg.det(matrices)]


def _linearized(equations: Equations, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and their complex Jacobian, which follows from their real parts as they are analytic."""

    def parts(x: Tensor) -> list[Tensor]:
        residuals = _residuals(equations, torch.view_as_complex(x.view(-1, 2, 2)))
        return [*(each.real for each in residuals), *(each.imag for each in residuals)]

    values, jacobian = (
        each.numpy() for each in linearize(parts, torch.from_numpy(points.view(float)), rows=2)
    )
    return values[:, :2] + 1j * values[:, 2:], as_complex(jacobian).conj()


def _starts(equations: Equations) -> np.ndarray:
    """Rows (w, v) off the spectrum, from which Newton's method starts."""
    tracer, mixture = Tracer(equations), equations.mixture
    found = [probe(sites) for probe, sites in rays(tracer, thorough=False, central=True)]
    free = np.concatenate([x[level < 1] for level, x in found])
    chosen = np.unique(np.linspace(0, len(free) - 1, min(len(free), _MAX_STARTS)).astype(int))
    # Far from the bulk, an outlier is nearly an eigenvalue of the mean couplings alone.
    alone = np.linalg.eigvals((mixture.mean * mixture.shares).numpy() * mixture.averages(torch.real))
    nearby = np.outer(alone[alone != 0], [1 + 0.01j, 1 + 0.2j, 1 - 0.2j]).ravel()
    far = AtW(tracer)(far_sites(equations, nearby))[1] if len(nearby) else free[:0]
    return as_complex(np.concatenate([far, free[chosen]]))


def _newton_roots(equations: Equations, points: np.ndarray) -> np.ndarray:
    """The roots that Newton's method reaches from `points`. The origin, where the atom lies, is left out."""
    roots = [points[:0]]
    for count in range(_NEWTON_STEPS):
        points = _distinct(points[np.isfinite(points).all(-1)], 1e-3)
        points = points[np.abs(points[:, 0]) > 1e-4 * equations.size]
        if not len(points):
            break
        (first, second), ((a, b), (c, d)) = (
            np.moveaxis(each, 0, -1) for each in _linearized(equations, points)
        )
        step = np.stack([b * second - d * first, c * first - a * second], -1) / (a * d - b * c)[:, None]
        step[(first == 0) & (second == 0)] = 0
        size = np.linalg.norm(step, axis=-1) / np.linalg.norm(points, axis=-1)
        points = points + step / np.maximum(1, 2 * size)[:, None]
        settled = size < (1e-11 if count < _NEWTON_STEPS - 1 else _SAME / 10)
        roots.append(points[settled])
        points = points[~settled]
    return _distinct(np.concatenate(roots), _SAME)


def _distinct(points: np.ndarray, tolerance: float) -> np.ndarray:
    """Drop each point that is within a relative `tolerance` of an earlier one."""
    distances = np.abs(points[:, None] - points).max(-1, initial=0)
    return points[~np.tril(distances < tolerance * np.abs(points[:, 0]), -1).any(-1)]
