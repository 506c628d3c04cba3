"""Solve the equations at given points of the plane, with no starting guess.

With regularisation e > 0 there is exactly one solution with s > 0, and it is the physical one. Newton's
method follows it from a large e, where it is known, down to rounding. Each point sets its own pace.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hebbtorch.theory.averages import squared
from hebbtorch.theory.equations import Equations, linearize

_CHUNK = 2**14  # points solved together, which bounds the memory
_PATIENCE = 8  # Newton steps at one e before a point goes back and takes a shorter stride
_LAST_E = 1e-18  # relative to |w|²


@dataclass(frozen=True)
class _Pace:
    slack: float  # how near the path a point must be to go on
    stride: float  # the longest fall of log e
    rounds: int
    careful: (
        bool  # settle a before each move of s; next to a thin spectrum, the solutions lie in a curved valley
    )


_PACES = (_Pace(0.3, 64.0, 45, False), _Pace(0.1, 8.0, 200, True), _Pace(0.02, 1.5, 800, True))


@dataclass(frozen=True)
class Field:
    """The solution at each point. Where it did not converge, the numbers are NaN."""

    converged: Tensor
    inside: Tensor
    green: Tensor
    density: Tensor
    correlator: Tensor
    a: Tensor


def solve(equations: Equations, w: Tensor) -> Field:
    """The law at the nonzero points `w`, of shape (n,). Of a point and its mirror image, one is solved."""
    if not equations.symbol.mirrored:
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
    x, converged = w.real.new_empty((len(w), 6)), torch.zeros_like(w, dtype=torch.bool)
    for pace in _PACES:
        for chunk in (~converged).nonzero()[:, 0].split(_CHUNK):
            x[chunk], converged[chunk] = _follow(equations, w[chunk], pace)
    parts = [
        _observe(equations, *part) for part in zip(x.split(_CHUNK), converged.split(_CHUNK), strict=True)
    ]
    return Field(*(torch.cat(columns) for columns in zip(*parts, strict=True)))


def _outputs(equations: Equations, x: Tensor) -> list[Tensor]:
    """Columns of x are Re a, Im a, s, e, Re w, Im w."""
    a_re, a_im, s, e, w_re, w_im = x.unbind(-1)
    first, second, green, level, overlap = equations.interior(
        torch.complex(a_re, a_im), s, e, torch.complex(w_re, w_im)
    )
    return [first.real, first.imag, second, green.real, green.imag, level, overlap]


def _respond(x: Tensor, jacobian: Tensor, forcing: Tensor) -> Tensor:
    """The change of (a, s) that cancels each column of `forcing`. s is scaled out: it spans 20 decades."""
    scale = torch.stack([torch.ones_like(x[:, 2]), torch.ones_like(x[:, 2]), x[:, 2]], -1)[..., None]
    return -torch.linalg.solve_ex(jacobian[:, :3, :3] * scale.mT / scale, forcing / scale)[0] * scale


def _follow(equations: Equations, w: Tensor, pace: _Pace) -> tuple[Tensor, Tensor]:
    a = -(equations.load * complex(equations.symbol.mean(lambda x: x))).conjugate() - equations.shift.item()
    power = equations.load * equations.symbol.mean(squared).real + equations.variance.item()
    first = [a.real, a.imag, power, 4 * equations.size**2]
    x = torch.cat([w.real.new_tensor(first).expand(len(w), 4), torch.view_as_real(w)], -1)
    last_e = _LAST_E * squared(w).clamp_max(equations.size**2)
    anchor, tangent = x.clone(), x.new_zeros((len(w), 3))  # the last point known to be on the path
    stride, tries = x.new_full((len(w),), 2.0), x.new_zeros(len(w))  # stride: the fall of log e
    converged = torch.zeros_like(tries, dtype=torch.bool)

    for _ in range(pace.rounds):
        live = (~converged & (stride > 1e-3)).nonzero()[:, 0]
        if not len(live):
            break
        here, tried = x[live], tries[live]
        values, jacobian = linearize(lambda x: _outputs(equations, x), here, rows=3)
        step, slope = _respond(here, jacobian, torch.stack([values[:, :3], jacobian[..., 3]], -1)).unbind(-1)
        s, e = here[:, 2], here[:, 3]
        move_a, move_s = step[:, :2].norm(dim=-1), step[:, 2].abs() / s
        precision = 1e-9 * (here[:, :2].norm(dim=-1) + s.sqrt() + squared(w[live]).sqrt())
        near = (move_a < pace.slack * (s + e).sqrt() + precision) & (move_s < pace.slack)
        unsettled = torch.zeros_like(near)
        if pace.careful:
            alone = -torch.linalg.solve_ex(jacobian[:, :2, :2], values[:, :2])[0]
            unsettled = alone.norm(dim=-1) > precision
            step = torch.where(unsettled[:, None], torch.nn.functional.pad(alone, (0, 1)), step)
            near &= ~unsettled
        arrived = e <= last_e[live]
        settled = (move_a < precision) & (move_s < torch.where(tried < 3, 1e-5, 1e-3))
        converged[live] = arrived & settled & (values[:, 5] < 1 + 1e-3)

        here[:, :2] += step[:, :2]
        here[:, 2] = torch.where(s + step[:, 2] > 0, s + step[:, 2], s / 10)
        onward = near & ~arrived
        lost = ~onward & ~converged[live] & ((tried >= _PATIENCE * (1 + near)) | ~here.isfinite().all(-1))
        anchor[live[onward]], tangent[live[onward]] = here[onward], slope[onward]
        stride[live] *= torch.where(lost, 0.3, torch.where(onward & (tried < 1 + pace.careful), 2.0, 1.0))
        stride.clamp_(max=pace.stride)
        tries[live] = torch.where(onward | lost, 0, tried + torch.where(unsettled, 0.2, 1.0))
        x[live] = here
        moving = live[onward | lost]
        x[moving] = _predict(anchor[moving], tangent[moving], stride[moving], last_e[moving])
    return x, converged


def _predict(x: Tensor, tangent: Tensor, stride: Tensor, last_e: Tensor) -> Tensor:
    e = torch.maximum(x[:, 3] * torch.exp(-stride), last_e)
    guess = x[:, :3] + tangent * (e - x[:, 3])[:, None]
    # s falls like a power of e: the first outside the spectrum, and less inside.
    power = (tangent[:, 2] * x[:, 3] / x[:, 2]).clamp(0, 1)
    power = torch.where(power > 0.9, 1, power)
    guess[:, 2] = torch.where(power < 0.25, guess[:, 2], x[:, 2] * (e / x[:, 3]) ** power)
    return torch.cat([guess, e[:, None], x[:, 4:]], -1)


def _observe(equations: Equations, x: Tensor, converged: Tensor) -> tuple[Tensor, ...]:
    values, jacobian = linearize(lambda x: _outputs(equations, x), x, rows=5)
    # Implicit differentiation: G changes with w directly, and through the a and s that keep the residuals at zero.
    total = jacobian[:, 3:, 4:] + jacobian[:, 3:, :3] @ _respond(x, jacobian, jacobian[:, :3, 4:])
    density = (total[:, 0, 0] - total[:, 1, 1]) / (2 * torch.pi)
    # As e → 0, s falls in proportion outside the spectrum, as √e on its boundary, and not at all inside.
    power = _respond(x, jacobian, jacobian[:, :3, 3:4])[:, 2, 0] * x[:, 3] / x[:, 2]
    inside = converged & (power < 0.5)
    outside = torch.where(converged, 0.0, torch.nan)
    return (
        converged,
        inside,
        torch.complex(values[:, 3], values[:, 4]) + outside,
        torch.where(inside, density, outside),
        torch.where(inside, values[:, 6] / torch.pi, outside),
        torch.complex(x[:, 0], x[:, 1]),
    )
