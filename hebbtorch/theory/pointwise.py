"""Solve the equations at given points of the plane, with no starting guess.

With regularisation e > 0 there is exactly one solution with positive s and p, and it is the physical one. Newton's
method follows it from a large e, where it is known, down to rounding. Each point sets its own pace.

A point's row holds Re a, Im a, each s and each p, which are the unknowns, and then e, Re w and Im w.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hebbtorch.theory.averages import abs_squared
from hebbtorch.theory.correlator import correlator
from hebbtorch.theory.equations import Equations, Interior, linearize

_CHUNK = 2**14  # points solved together, which bounds the memory
_LAST_E = 1e-18  # the regularisation at which the path ends, relative to |w|²
_LONGEST_LOG_STEP = 3.0  # the most that one step changes the logarithms of s and p
_A, _POSITIVE, _UNKNOWN, _E, _W = slice(2), slice(2, -3), slice(-3), -3, slice(-2, None)  # columns


@dataclass(frozen=True)
class _Pace:
    """A strategy for following the solution as e falls. Points on which one fails go on to the next."""

    slack: float  # how near the path a point must be to go on
    stride: float  # the longest fall of log e
    rounds: int  # Newton steps in all
    # Next to a thin spectrum the solutions lie in a curved valley. A careful pace settles a before each move of s.
    careful: bool
    patience: int = 8  # Newton steps at one e before a point goes back and takes a shorter stride
    curved: bool = False  # whether steps follow that valley


_PACES = (
    _Pace(0.3, 64.0, 45, False),
    _Pace(0.3, 8.0, 100, False, patience=30, curved=True),
    _Pace(0.1, 8.0, 200, True),
    _Pace(0.3, 64.0, 100, False, patience=80),
    _Pace(0.1, 2.0, 400, False, patience=30, curved=True),
    _Pace(0.02, 1.5, 800, True),
)


@dataclass(frozen=True)
class Field:
    """The solution at each point. Where it did not converge, the numbers are NaN."""

    converged: Tensor
    inside: Tensor
    green: Tensor
    density: Tensor
    correlator: Tensor
    T: Tensor


def solve(equations: Equations, w: Tensor) -> Field:
    """The law at the nonzero points `w`, of shape (n,).

    If the spectrum is symmetric about the real axis, only one of two conjugate points is solved.
    """
    if not equations.symbol.is_conjugate_symmetric:
        return _solve(equations, w)
    below = w.imag < 0
    upper = torch.where(below, w.conj(), w)
    # The two halves of a grid are seldom equal to the last bit.
    mantissa, exponent = np.frexp(torch.view_as_real(upper).numpy())
    rounded = np.ldexp(mantissa.round(12), exponent).view(complex)[:, 0]
    first, copies = map(torch.from_numpy, np.unique(rounded, return_index=True, return_inverse=True)[1:])
    columns = (column[copies] for column in vars(_solve(equations, upper[first])).values())
    return Field(*(torch.where(below, each.conj(), each) for each in columns))


def _solve(equations: Equations, w: Tensor) -> Field:
    x, converged = _start(equations, w), torch.zeros_like(w, dtype=torch.bool)
    for pace in _PACES:
        for chunk in (~converged).nonzero()[:, 0].split(_CHUNK):
            x[chunk], converged[chunk] = _follow(equations, w[chunk], pace)
    parts = [
        _observe(equations, *part) for part in zip(x.split(_CHUNK), converged.split(_CHUNK), strict=True)
    ]
    return Field(*(torch.cat(columns) for columns in zip(*parts, strict=True)))


def _start(equations: Equations, w: Tensor) -> Tensor:
    """The solution at an e so large that it hides the spectrum."""
    mixture, a, e = equations.mixture, -equations.far_reaction.conjugate(), 4 * equations.size**2
    s = mixture.shares @ equations.far_variance + e * torch.from_numpy(mixture.loops.is_passive)
    first = [a.real, a.imag, *s.tolist(), *[1.0] * (len(s) * equations.has_groups), e]
    return torch.cat([w.real.new_tensor(first).expand(len(w), -1), torch.view_as_real(w)], -1)


def _positives(equations: Equations, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """The columns of s, and those of p, or None if every p is 1."""
    count = len(equations.mixture)
    return x[:, 2 : 2 + count], x[:, 2 + count : _E] if equations.has_groups else None


def _interior(equations: Equations, x: Tensor) -> Interior:
    a_re, a_im, *_, e, w_re, w_im = x.unbind(-1)
    return equations.interior(
        torch.complex(a_re, a_im), *_positives(equations, x), e, torch.complex(w_re, w_im)
    )


def _residuals(found: Interior) -> list[Tensor]:
    residual_p = () if found.residual_p is None else found.residual_p.unbind(-1)
    return [found.residual_a.real, found.residual_a.imag, *found.residual_s.unbind(-1), *residual_p]


def _newton_solve(x: Tensor, jacobian: Tensor, forcing: Tensor) -> Tensor:
    """The change of the unknowns that cancels each column of `forcing`.

    The system is solved for relative changes of s and p, since those span 20 decades.
    """
    scale = torch.nn.functional.pad(x[:, _POSITIVE], (2, 0), value=1.0)[..., None]
    return -torch.linalg.solve_ex(jacobian[..., _UNKNOWN] * scale.mT / scale, forcing / scale)[0] * scale


def _follow(equations: Equations, w: Tensor, pace: _Pace) -> tuple[Tensor, Tensor]:
    """Follow the solution from a large e down to the last. Returns the rows, and whether each converged.

    Each round takes one Newton step at every point. A point that is near the path then lowers its e by its
    stride. One that has lost the path goes back to where it last was on it, with a shorter stride.
    """

    def outputs(x: Tensor) -> list[Tensor]:
        found = _interior(equations, x)
        return [*_residuals(found), found.slack.amin(-1)]

    x = _start(equations, w)
    unknowns, last_e = x.shape[1] - 3, _LAST_E * abs_squared(w).clamp_max(equations.size**2)
    anchor, tangent = x.clone(), x.new_zeros((len(w), unknowns))  # the last point known to be on the path
    stride, tries = x.new_full((len(w),), 2.0), x.new_zeros(len(w))  # stride: the fall of log e
    converged = torch.zeros_like(tries, dtype=torch.bool)

    for _ in range(pace.rounds):
        active = (~converged & (stride > 1e-3)).nonzero()[:, 0]
        if not len(active):
            break
        here, tried = x[active], tries[active]
        values, jacobian = linearize(outputs, here, rows=unknowns)
        forcing = torch.stack([values[:, :-1], jacobian[..., _E]], -1)
        step, slope = _newton_solve(here, jacobian, forcing).unbind(-1)  # the slope is the path's, in e
        positive, e, (s, p) = here[:, _POSITIVE], here[:, _E], _positives(equations, here)
        width = (s if p is None else s * p).amax(-1)
        move_a, move_s = step[:, _A].norm(dim=-1), (step[:, 2:].abs() / positive).amax(-1)
        precision = 1e-9 * (here[:, _A].norm(dim=-1) + width.sqrt() + abs_squared(w[active]).sqrt())
        near = (move_a < pace.slack * (width + e).sqrt() + precision) & (move_s < pace.slack)
        unsettled = torch.zeros_like(near)
        if pace.careful:
            alone = -torch.linalg.solve_ex(jacobian[:, _A, _A], values[:, _A])[0]
            unsettled = alone.norm(dim=-1) > precision
            step = torch.where(unsettled[:, None], torch.nn.functional.pad(alone, (0, unknowns - 2)), step)
            near &= ~unsettled
        arrived = e <= last_e[active]
        # Steps that stay this small are rounding, which a nearly singular point magnifies.
        settled = (move_a < precision * torch.where(tried < 6, 1, 1000)) & (
            move_s < torch.where(tried < 3, 1e-5, 1e-3)
        )
        converged[active] = arrived & settled & (values[:, -1] > -1e-3)

        step = _along_the_valley(equations, here, step) if pace.curved else step
        here[:, _A] += step[:, _A]
        if p is None or pace.curved:
            here[:, _POSITIVE] = torch.where(
                positive + step[:, 2:] > 0, positive + step[:, 2:], positive / 10
            )
        else:
            here[:, _POSITIVE] *= (
                step[:, 2:] / positive / (move_s[:, None] / _LONGEST_LOG_STEP).clamp_min(1)
            ).exp()
        onward = near & ~arrived
        lost = (
            ~onward & ~converged[active] & ((tried >= pace.patience * (1 + near)) | ~here.isfinite().all(-1))
        )
        anchor[active[onward]], tangent[active[onward]] = here[onward], slope[onward]
        stride[active] *= torch.where(lost, 0.3, torch.where(onward & (tried < 1 + pace.careful), 2.0, 1.0))
        stride.clamp_(max=pace.stride)
        tries[active] = torch.where(onward | lost, 0, tried + torch.where(unsettled, 0.2, 1.0))
        x[active] = here
        moving = active[onward | lost]
        x[moving] = _predict(anchor[moving], tangent[moving], stride[moving], last_e[moving])
    return x, converged


def _along_the_valley(equations: Equations, x: Tensor, step: Tensor) -> Tensor:
    """Bend a Newton step so that it follows the valley of near-solutions, and stops short of its ends.

    The valley is a half circle. It is straight in the coordinates a and |a|² + ps, since q is linear in
    those.
    """
    s, p = _positives(equations, x)
    columns = slice(2, 2 + s.shape[1])
    fall = (
        step[:, _A].square().sum(-1, keepdim=True)
        * equations.mixture.feedback.square()
        / (1 if p is None else p)
    )
    rise, room = step[:, columns], 0.9 * s
    longest = 2 * room / ((rise.square() + 4 * fall * room).sqrt() - rise)
    share = longest.nan_to_num(1, 1).amin(-1, keepdim=True).clamp_max(1)
    step = share * step
    step[:, columns] -= share.square() * fall
    return step


def _predict(x: Tensor, tangent: Tensor, stride: Tensor, last_e: Tensor) -> Tensor:
    """Extrapolate along the path's tangent to the next, smaller e."""
    before = x[:, _E, None]
    e = torch.maximum(before * torch.exp(-stride[:, None]), last_e[:, None])
    guess = x[:, _UNKNOWN] + tangent * (e - before)
    # s falls like a power of e, whose exponent is 1 outside the spectrum and smaller inside.
    power = (tangent[:, 2:] * before / x[:, _POSITIVE]).clamp(0, 1)
    power = torch.where(power > 0.9, 1, power)
    guess[:, 2:] = torch.where(power < 0.25, guess[:, 2:], x[:, _POSITIVE] * (e / before) ** power)
    return torch.cat([guess, e, x[:, _W]], -1)


def _observe(equations: Equations, x: Tensor, converged: Tensor) -> tuple[Tensor, ...]:
    """The columns of a `Field`, from the solved rows `x`."""
    seen = []

    def outputs(x: Tensor) -> list[Tensor]:
        seen.append(found := _interior(equations, x))
        return [*_residuals(found), found.green.real, found.green.imag]

    jacobian = linearize(outputs, x, rows=x.shape[1] - 1)[1]
    of_residuals, of_green = jacobian[:, :-2], jacobian[:, -2:]
    # Implicit differentiation: G changes with w directly, and through the unknowns that keep the residuals at zero.
    changes = _newton_solve(x, of_residuals, of_residuals[..., _E:])
    total = of_green[..., _W] + of_green[..., _UNKNOWN] @ changes[..., _W]
    density = (total[:, 0, 0] - total[:, 1, 1]) / (2 * torch.pi)
    # As e → 0, s falls in proportion outside the spectrum, as √e on its boundary, and not at all inside.
    s, p = _positives(equations, x)
    populations_inside = changes[:, 2 : 2 + s.shape[1], 0] * x[:, _E, None] / s < 0.5
    inside = converged & populations_inside.any(-1)
    outside = torch.where(converged, 0.0, torch.nan)
    with torch.no_grad():
        overlaps = correlator(equations.mixture, seen[0], s, p, populations_inside)
    return (
        converged,
        inside,
        seen[0].green.detach() + outside,
        torch.where(inside, density, outside),
        torch.where(inside, overlaps, outside),
        seen[0].T.detach(),
    )
