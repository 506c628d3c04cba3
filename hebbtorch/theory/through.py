"""The spectrum of a network of identical cells at rest, as the image of the spectrum of J.

The Jacobian is A + B J C, with the same small A, B and C in every neuron. So each eigenvalue λ of J gives it
the eigenvalues of A + λBC. They are the s at which the cell's transfer function χ(s) equals 1/λ.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from hebbtorch._warnings import warn
from hebbtorch.cells import Cell
from hebbtorch.cells.alike import shared_blocks, stays_at_rest
from hebbtorch.theory.boundary import Boundary, area

if TYPE_CHECKING:
    from hebbtorch.theory.law import SpectralLaw

# A curve's steps are halved up to so many times, until none of its image's exceeds this share of its size.
_REFINEMENTS, _LONGEST_STEP = 8, 0.01


class CellLaw:
    """The spectrum of an infinitely large network of identical cells at rest, from `SpectralLaw.through`.

    Its plane is that of `ht.eigenvalues`, where rest is stable if all eigenvalues have real part below 1. It
    reads the law and the cell at each call, so it follows them through training.

    Args:
        law: The law of J.
        cell: A neuron model whose parameters are the same in all neurons.
        state: The value of each variable, by name, at which to take the cell's response in place of its rest.
            All neurons are treated as if they were in this state.

    Attributes:
        law: The law of J.
        cell: The neuron model.
        state: The state that was given, or None for rest.
    """

    def __init__(self, law: SpectralLaw, cell: Cell, state: Mapping[str, float] | None = None) -> None:
        self.law, self.cell, self.state = law, cell, state
        self._matrices()
        if state is None and not stays_at_rest(cell):
            warn(
                f"{type(cell).__name__} fires or changes at the values in its `variables`, so a network settles "
                "elsewhere. This spectrum is taken at those values, and does not say when the network loses its "
                "stability. Pass the values at which it settles as state= to through or critical_gamma."
            )

    def _matrices(self) -> tuple[Tensor, Tensor]:
        """1 + A, the cell's intrinsic dynamics, and BC, the feedback through an eigenvalue of J."""
        state, input, output = shared_blocks(self.cell, self.state)
        return state + torch.eye(len(state), dtype=state.dtype, device="cpu"), torch.outer(input, output)

    def right_edge(self) -> Float[Tensor, ""]:
        """Find the largest real part in the spectrum, outliers included.

        Returns:
            A scalar, which is differentiable once in the law's parameters and the cell's.

        Raises:
            ConvergenceError: If the search along the boundary fails.
        """
        return self._rightmost().real

    def frequency(self) -> Float[Tensor, ""]:
        """Find the angular frequency of the rightmost eigenvalue, at which rest gives way to an oscillation.

        Returns:
            The size of its imaginary part, in radians per τ, as a scalar without gradients.

        Raises:
            ConvergenceError: If the search along the boundary fails.
        """
        return self._rightmost().detach().imag.abs()

    def _rightmost(self) -> Tensor:
        snapshot, (intrinsic, feedback) = self.law._snapshot(), self._matrices()
        scaled = (intrinsic.detach(), (snapshot.unit or 1) * feedback.detach())
        height = _RightmostImage(*(tuple(map(tuple, each.tolist())) for each in scaled))
        point = snapshot.extreme(height)
        # Autograd through `eig` fails where any two eigenvalues coincide. So the rightmost one is found without
        # a graph, and first-order perturbation theory gives its gradient.
        matrix = intrinsic + point * feedback
        value, left, right = (
            torch.from_numpy(each) for each in _rightmost_mode(matrix.detach().numpy()[None])
        )
        return (value[0] + left[0] @ (matrix - matrix.detach()) @ right[0]).to(snapshot.device)

    def outliers(self) -> Complex[Tensor, " outlier"]:
        """Map the law's outliers through the cell.

        Returns:
            The complex eigenvalues, `(outlier,)`, the rightmost first and without gradients. Each outlier of
            the law gives one for each variable of the cell.
        """
        points, (intrinsic, feedback) = (
            self.law.outliers().detach(),
            (each.detach() for each in self._matrices()),
        )
        values = torch.linalg.eigvals(intrinsic + points.cpu()[:, None, None] * feedback).flatten()
        return values[values.real.argsort(descending=True)].to(points.device)

    def boundary(self) -> Boundary:
        """Map the boundary of the law's bulk through the cell.

        Returns:
            The closed curves. A cell with several variables may turn one curve into several.

        Raises:
            ConvergenceError: If the law's boundary cannot be traced.
        """
        source, (intrinsic, feedback) = (
            self.law.boundary(),
            (each.detach().numpy() for each in self._matrices()),
        )
        # Run the curves with the spectrum on their left. Images keep that, so the sign of their area tells their kind.
        oriented = [
            curve.numpy(force=True) for curve in (*source.outer, *(void.flip(0) for void in source.voids))
        ]
        curves = [image for curve in oriented for image in _images(intrinsic, feedback, curve)]
        size = max(np.abs(curve - curves[0][0]).max() for curve in curves)
        curves = [curve for curve in curves if np.abs(curve - curve[0]).max() >= 1e-9 * size] or curves
        is_void = [area(curve) < -1e-6 * np.abs(np.diff(curve)).sum() ** 2 for curve in curves]
        outer = [curve for curve, void in zip(curves, is_void, strict=True) if not void]
        voids = [curve[::-1].copy() for curve, void in zip(curves, is_void, strict=True) if void]
        device, radius = source.outer[0].device, max(np.abs(curve).max() for curve in oriented)
        return Boundary(
            [torch.from_numpy(curve).to(device) for curve in sorted(outer, key=area, reverse=True)],
            [torch.from_numpy(curve).to(device) for curve in sorted(voids, key=area, reverse=True)],
            source.resolution * size / (2 * radius or 1),
        )

    def __repr__(self) -> str:
        return f"{self.law}.through({type(self.cell).__name__})"


@dataclass(frozen=True)
class _RightmostImage:
    """A `Height`: the largest real part among the eigenvalues of `intrinsic` + w `feedback`.

    The matrices are tuples, so that equal heights are one key in the cache of `Solutions`.
    """

    intrinsic: tuple[tuple[float, ...], ...]
    feedback: tuple[tuple[float, ...], ...]

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        feedback = np.array(self.feedback)
        values, left, right = _rightmost_mode(
            np.array(self.intrinsic) + np.nan_to_num(w)[:, None, None] * feedback
        )
        return values.real, (left @ feedback * right).sum(-1)


def _rightmost_mode(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rightmost eigenvalue of each matrix, with left and right eigenvectors whose product is 1."""
    every, (values, rights) = np.arange(len(matrices)), np.linalg.eig(matrices)
    chosen = values.real.argmax(-1)
    value, right = values[every, chosen], rights[every, :, chosen]
    left_values, lefts = np.linalg.eig(matrices.swapaxes(1, 2))
    left = lefts[every, :, np.abs(left_values - value[:, None]).argmin(-1)]
    product = (left * right).sum(-1, keepdims=True)
    return value, left / np.where(np.abs(product) > 1e-100, product, np.inf), right


def _images(intrinsic: np.ndarray, feedback: np.ndarray, curve: np.ndarray) -> list[np.ndarray]:
    """The closed curves that the eigenvalues of `intrinsic` + w `feedback` draw as w goes round `curve`.

    An eigenvalue may end a lap where another began, so one image can take several laps.
    """
    for refinement in range(_REFINEMENTS + 1):
        values = np.linalg.eigvals(intrinsic + curve[:, None, None] * feedback)
        for step in range(1, len(values) if len(intrinsic) > 1 else 0):
            values[step] = values[step, _matched(values[step - 1], values[step])]
        too_long = (
            np.abs(np.diff(values, axis=0)).max(-1) > _LONGEST_STEP * np.abs(values - values[0, 0]).max()
        )
        if not too_long.any() or refinement == _REFINEMENTS:
            break
        curve = np.insert(curve, np.flatnonzero(too_long) + 1, (curve[:-1] + curve[1:])[too_long] / 2)
    following, unused, images = _matched(values[-1], values[0]), set(range(len(intrinsic))), []
    while unused:
        laps = [unused.pop()]
        while (branch := following[laps[-1]]) in unused:
            unused.remove(branch)
            laps.append(branch)
        images.append(np.append(values[:-1, laps].T, values[0, laps[0]]))
    return images


def _matched(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each eigenvalue in `before`, the index of the one in `after` that continues it."""
    return np.asarray(scipy.optimize.linear_sum_assignment(np.abs(before[:, None] - after) ** 2)[1])
