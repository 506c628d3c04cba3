"""The spectrum of an infinitely large network."""

from __future__ import annotations

import cmath
from collections.abc import Mapping
from typing import Self, TypeAlias

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from hebbtorch import _checks, _warnings
from hebbtorch._checks import ArrayLike
from hebbtorch._errors import ConvergenceError
from hebbtorch.cells import Cell
from hebbtorch.model.populations import Populations, checked_populations
from hebbtorch.model.rules import Rule
from hebbtorch.theory import pointwise
from hebbtorch.theory.boundary import Boundary, Outline, extreme_point
from hebbtorch.theory.dilution import Dilution
from hebbtorch.theory.gains import Gains, by_population, checked_gains
from hebbtorch.theory.heights import outward, rightward
from hebbtorch.theory.mass import mass_right_of
from hebbtorch.theory.snapshot import Snapshot
from hebbtorch.theory.through import CellLaw
from hebbtorch.theory.tracer import Points

Scalar: TypeAlias = Float[Tensor, ""]

# The equations are singular at w = 0, so this point, relative to the spectrum's size, is solved instead.
_ORIGIN = 1e-6 * cmath.exp(0.6j)
_ONE_POPULATION = Populations({"all": 1.0})


class SpectralLaw:
    """The distribution of a network's eigenvalues as N → ∞, which is called its law.

    It is that of the matrix

        (J + disorder · G/√N + shift) diag(φ)

    where J stores one long cyclic sequence of random patterns, G has independent standard normal entries, and
    φ are the gains. A state is stable if every eigenvalue has real part below 1.

    The continuous part of the spectrum, the bulk, fills one or more islands, whose holes are called voids.
    Where the matrix has less than full rank there is also an atom, a share of eigenvalues that are exactly
    zero. The mean couplings of populations can add single eigenvalues off the bulk, the outliers.

    The saddle-point equations are solved by Newton's method, with no starting guess. The law reads its
    parameters at each call, so it follows them through training, and it keeps what it has solved until one
    changes. It computes on the CPU in float64, and returns results on the device of its inputs.

    Args:
        rule: A `DeepHebbianRule` or a `LagRule`, with lags up to ±64. For a matrix X, use `from_symbol`.
        alpha: The load P/N. It may be 0 if there is disorder or a mean coupling.
        gains: The gains φ = Φ′(r), whose mean must be positive. None stands for φ = 1, and so for J itself.
            Otherwise pass the values of one state, `(N,)`, as from `net.gains(state)`, or `GaussianCurrents`.
            With `populations`, the N values are split into their blocks, or a list has an entry for
            each population: a number, its neurons' values, `GaussianCurrents` or None.
        disorder: The strength g of independent Gaussian couplings, of variance g²/N. It opens the atom at
            zero into a cloud of radius about g.
        shift: A number added to the diagonal of J. Without disorder, it moves the atom to the shift times the
            gain.
        populations: The types of neuron and the couplings between them, as given to `to_dense`, or None for
            one type. The law is that of J before `dale=True` drops any synapse. Their tables take no
            gradients.

    Attributes:
        rule: The rule, or for `from_symbol` the eigenvalues of X.
        alpha: The load.
        gains: The gains, with arrays as tensors.
        disorder: The strength of the disorder, without that which dilution adds.
        shift: The shift, without that which dilution adds.
        populations: The populations, or None.
        dilution: For `diluted`, its `keep` and `self_couplings`, and otherwise None.
        neurons: The N that was given to `diluted`, or None.

    Examples:
        >>> rule = ht.DeepHebbianRule(c=0.0, gamma=1.0)
        >>> law = ht.SpectralLaw(rule, alpha=0.44)
        >>> round(law.right_edge().item(), 4)  # γ √(1 + α)
        1.2
        >>> round(law.zero_fraction().item(), 4)  # J has rank αN
        0.56
    """

    _latest: Snapshot | None = None
    disorder: float | Tensor = 0.0
    shift: float | Tensor = 0.0
    dilution: Dilution | None = None
    populations: Populations | None = None
    neurons: int | None = None

    def __init__(
        self,
        rule: Rule,
        alpha: float | Tensor,
        gains: Gains = None,
        *,
        disorder: float | Tensor = 0.0,
        shift: float | Tensor = 0.0,
        populations: Populations | None = None,
    ) -> None:
        if not isinstance(rule, Rule):
            raise TypeError(
                f"rule is a {type(rule).__name__}. Pass a DeepHebbianRule or a LagRule, or give the "
                "eigenvalues of a normal matrix to SpectralLaw.from_symbol."
            )
        self._set(rule, alpha, gains, disorder, shift, populations)

    @classmethod
    def diluted(
        cls,
        rule: Rule | ArrayLike,
        alpha: float | Tensor,
        keep: float | Tensor,
        *,
        self_couplings: bool = True,
        gains: Gains = None,
        disorder: float | Tensor = 0.0,
        populations: Populations | None = None,
        neurons: int | None = None,
    ) -> Self:
        """Build the law of a network that `to_dense` or `to_sparse` has diluted.

        It holds where each neuron keeps many inputs. Dilution then acts as disorder of variance g² = α ⟨|Λ|²⟩
        (1/keep − 1), where Λ is the rule's symbol. Removing the self-couplings acts as a shift of −α ⟨Λ⟩.

        Args:
            rule: A `DeepHebbianRule` or a `LagRule`, or the eigenvalues of a normal X, `(P,)`.
            alpha: The load P/N.
            keep: The probability that a connection survives, above 0 and at most 1.
            self_couplings: Whether the diagonal of J stays. A diluted rule with weight at lag 0 needs False,
                since no law here covers a random diagonal.
            gains: The gains φ: None for 1, the values of one state, `(N,)`, or `GaussianCurrents`. With
                `populations` it may be a list with an entry for each.
            disorder: The strength g of Gaussian couplings that are added after the dilution.
            populations: The types of neuron and the couplings between them, or None for one type.
            neurons: N. It is needed only if the populations have mean couplings, which dilution turns into
                disorder by an amount that depends on N.

        Returns:
            The law of the diluted network.

        Examples:
            >>> law = ht.SpectralLaw.diluted(ht.DeepHebbianRule(0.0, 1.0), alpha=0.1, keep=0.2)
            >>> law.zero_fraction().item()  # dilution gives J full rank
            0.0
        """
        law = (
            cls(rule, alpha, gains, disorder=disorder, populations=populations)
            if isinstance(rule, Rule)
            else cls.from_symbol(rule, alpha, gains, disorder=disorder, populations=populations)
        )
        law.neurons = None if neurons is None else _checks.integer("neurons", neurons)
        law.dilution = Dilution(keep, bool(self_couplings))
        law._snapshot()  # checks the arguments
        return law

    @classmethod
    def from_symbol(
        cls,
        values: ArrayLike,
        alpha: float | Tensor,
        gains: Gains = None,
        *,
        disorder: float | Tensor = 0.0,
        shift: float | Tensor = 0.0,
        populations: Populations | None = None,
    ) -> Self:
        """Build the law for any normal matrix X, from its eigenvalues.

        Args:
            values: The eigenvalues of X, `(P,)`, real or complex. Each stands for an equal share of the
                patterns, so a few values describe many short sequences, whose spectrum may fall into islands.
            alpha: The load, counting all patterns.
            gains: The gains φ: None for 1, the values of one state, `(N,)`, or `GaussianCurrents`. With
                `populations` it may be a list with an entry for each.
            disorder: The strength g of independent Gaussian couplings, of variance g²/N.
            shift: A number added to the diagonal of J.
            populations: The types of neuron and the couplings between them, or None for one type.

        Returns:
            The law of J = ξᵀ X ξ/N.

        Examples:
            With X = 1 this is Hopfield's network, whose spectrum ends at (1 + √α)².

            >>> round(ht.SpectralLaw.from_symbol([1.0], alpha=0.25).right_edge().item(), 3)
            2.25
        """
        symbol = _checks.tensor("values", values, dtype=torch.complex128)
        if symbol.ndim != 1 or not len(symbol):
            raise ValueError(f"values has shape {tuple(symbol.shape)}. Pass the eigenvalues of X as (P,).")
        law = cls.__new__(cls)
        law._set(values if isinstance(values, Tensor) else symbol, alpha, gains, disorder, shift, populations)
        return law

    def _set(
        self,
        rule: Rule | Tensor,
        alpha: float | Tensor,
        gains: Gains,
        disorder: float | Tensor,
        shift: float | Tensor,
        populations: Populations | None,
    ) -> None:
        self.rule, self.alpha, self.disorder, self.shift = rule, alpha, disorder, shift
        self.populations = checked_populations(populations)
        self.gains = checked_gains(gains, self.populations)
        self._snapshot()

    def _snapshot(self) -> Snapshot:
        """Check the parameters as they stand, and scale them for the solvers."""
        _checks.positive("disorder", self.disorder, or_zero=True)
        _checks.number("shift", self.shift)
        groups = self.populations or _ONE_POPULATION
        tables = (
            (groups.disorder.square(), torch.zeros_like(groups.shares))
            if self.dilution is None
            else self.dilution.of_populations(self.rule, self.alpha, groups, self.neurons)
        )
        variance, shift = (
            table + own if not isinstance(own, Tensor) else table.to(own.device) + own.reshape(())
            for table, own in zip(tables, (self.disorder**2, self.shift), strict=True)
        )
        gains = by_population(self.gains, groups)
        snapshot = self._latest = Snapshot(
            self.rule, self.alpha, gains, groups, variance, shift, self._latest
        )
        return snapshot

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}

    def right_edge(self) -> Scalar:
        """Find the largest real part in the spectrum, atoms and outliers included.

        Returns:
            A scalar. It is differentiable once in the rule, the load, the gains, the disorder and the shift.

        Raises:
            ConvergenceError: If the search along the boundary fails.
        """
        snapshot = self._snapshot()
        return snapshot.extreme(rightward).real.to(snapshot.device)

    def spectral_radius(self) -> Scalar:
        """Find the largest modulus in the spectrum, atoms and outliers included.

        Returns:
            A scalar. It is differentiable once in the rule, the load, the gains, the disorder and the shift.

        Raises:
            ConvergenceError: If the search along the boundary fails.
        """
        snapshot = self._snapshot()
        return snapshot.extreme(outward).abs().to(snapshot.device)

    def outliers(self) -> Complex[Tensor, " outlier"]:
        """Find the single eigenvalues that the populations' mean couplings put outside the bulk or in a void.

        One that lies within 0.01% of the spectral radius from the origin is left out. Mean couplings that
        grow as √N, as in a balanced network, give random outliers, which the law does not cover.

        Returns:
            The complex outliers, `(outlier,)`, the rightmost first and differentiable once. A multiple one is
            repeated. Without mean couplings there are none.
        """
        snapshot = self._snapshot()
        return snapshot.outliers().to(snapshot.device)

    def through(self, cell: Cell, *, state: Mapping[str, float] | None = None) -> CellLaw:
        """Map this law to the spectrum of a network of such cells at rest.

        At rest, a cell passes a small field on to its output with a transfer function χ(s). Each eigenvalue λ
        of J then gives the Jacobian the eigenvalues s that solve χ(s) λ = 1.

        Rest means the values in the cell's `variables`. A cell that fires there, as one with a sigmoid rate does,
        drives its network to another state. Pass that as `state`, or you get a warning.

        Args:
            cell: A neuron model whose parameters are the same in all neurons. Its own slope at rest counts,
                and the law's gains multiply it.
            state: The value of each variable, by name, at which to take the cell's response in place of its rest.
                All neurons are treated as if they were in this state.

        Returns:
            The spectrum in the plane of `ht.eigenvalues(net)`, where rest is stable to the left of Re = 1.

        Examples:
            Adapting cells with Gaussian couplings leave their rest in an oscillation.

            >>> law = ht.SpectralLaw(ht.DeepHebbianRule(0, 0), alpha=0, disorder=1.1143)
            >>> rest = law.through(ht.cells.Adapting(ht.cells.Current(), strength=0.5, timescale=5))
            >>> round(rest.right_edge().item(), 3), round(rest.frequency().item(), 3)
            (1.0, 0.448)
        """
        return CellLaw(self, cell, state)

    def boundary(self) -> Boundary:
        """Trace the boundary of the bulk: the outer curve of each island, and every void.

        A void less than about 0.1% of the spectral radius across may be missed. With measured gains, so may
        the island round a single outlying gain. The cost grows with the rule's depth and the number of voids.

        Returns:
            The closed curves, without gradients.

        Raises:
            ConvergenceError: If a curve cannot be found or closed.

        Examples:
            >>> disc = ht.SpectralLaw(ht.DeepHebbianRule(0.0, 1.0), alpha=3.0).boundary()
            >>> len(disc.outer), len(disc.voids), round(disc.outer[0].abs().mean().item(), 3)
            (1, 0, 2.0)
        """
        snapshot = self._snapshot()
        outline = self._outline(snapshot)
        outer, voids = (
            [torch.from_numpy(snapshot.unit * curve).to(snapshot.device) for curve in curves]
            for curves in (outline.outer, outline.voids)
        )
        return Boundary(outer, voids, snapshot.unit * outline.resolution)

    def _outline(self, snapshot: Snapshot) -> Outline:
        return snapshot.solutions.outline if snapshot.unit else Outline([np.zeros(2, complex)], [], [], 0.0)

    def margin(self) -> Scalar:
        """Measure the width of the bulk at its right end.

        Returns:
            The bulk's right edge minus the largest real part on the boundary of any void, as a scalar without
            gradients. It is NaN if there is no void.

        Raises:
            ConvergenceError: If the boundary cannot be traced.
        """
        snapshot = self._snapshot()
        outline = self._outline(snapshot)
        if not outline.voids:
            return snapshot.scalar(torch.nan)
        points = Points.join(outline.void_points)
        points = points[np.abs(points.w) > outline.resolution]
        inner = extreme_point(snapshot.detached, rightward, points).w.real[0] + snapshot.detached.pivot
        inner = max(inner, *(curve.real.max() for curve in outline.voids))  # a void may end in a cusp
        return (
            snapshot.extreme(rightward, outliers=False).real.detach().to(snapshot.device)
            - snapshot.unit * inner
        )

    def zero_fraction(self) -> Scalar:
        """Compute the share of all N eigenvalues that are exactly zero.

        Returns:
            A scalar from 0 to 1. An atom that a shift has moved off zero does not count.
        """
        snapshot = self._snapshot()
        return snapshot.scalar(snapshot.zero_fraction())

    def unstable_fraction(self) -> Scalar:
        """Compute the share of all N eigenvalues whose real part is above 1.

        It is a contour integral of the Green's function, which misses nothing in thin bands.

        Returns:
            A scalar from 0 to 1, without gradients.

        Raises:
            ConvergenceError: If the boundary cannot be traced, or the equations fail on the line Re w = 1.
        """
        snapshot = self._snapshot()
        if snapshot.unit == 0:
            return snapshot.scalar(0.0)
        mass = mass_right_of(snapshot.detached, self._outline(snapshot), 1 / snapshot.unit)
        if mass.isnan():
            raise ConvergenceError("The Green's function did not converge on the line Re w = 1.")
        return mass.clamp(0, 1).to(snapshot.device)

    def lies_on_a_line(self) -> bool:
        """Tell whether the spectrum has no area, as for a symmetric, antisymmetric or zero rule.

        Returns:
            True if so. Such a spectrum has edges and a boundary, but no density or correlator in the plane.
        """
        return self._snapshot().lies_on_a_line()

    def contains(self, w: ArrayLike) -> Bool[Tensor, "..."]:
        """Tell whether each point lies in the bulk. Atoms and outliers do not count.

        Args:
            w: Points of the complex plane, of any shape.

        Returns:
            Booleans, of the shape of `w`.

        Raises:
            ConvergenceError: If the equations do not converge at some point.
        """
        if self.lies_on_a_line():
            return self._on_the_line(_checks.tensor("w", w, dtype=torch.complex128))
        _, points, field = self._solve(w, warn=False)
        if failed := int((~field.converged).sum()):
            raise ConvergenceError(
                f"The equations did not converge at {failed} points; `green` is NaN there."
            )
        return _shaped_like(points, field.inside).clone()

    def _on_the_line(self, points: Tensor) -> Tensor:
        """`contains` for a spectrum on a line. G jumps across that, so the traced curves decide and not G."""
        inside = torch.zeros_like(points, dtype=torch.bool)
        snapshot = self._snapshot()
        pivot = snapshot.unit * snapshot.detached.pivot if snapshot.unit else 0.0
        points = points - pivot
        for curve in (each - pivot for each in self.boundary().outer):
            far = curve[curve.abs().argmax()].item()
            if far:
                along, across = torch.view_as_real(points / far).unbind(-1)
                inside |= (across.abs() < 1e-6) & (along >= (curve / far).real.min().item()) & (along <= 1)
        return inside

    def green(self, w: ArrayLike) -> Complex[Tensor, "..."]:
        """Compute the Green's function G(w) = ⟨1/(w − λ)⟩, the mean over all N eigenvalues λ.

        Args:
            w: Points of the complex plane, of any shape. At w = 0 the limit is taken.

        Returns:
            Complex values of the shape of `w`, without gradients. They are infinite at an atom. Where the
            equations do not converge, as within about 10⁻⁶ of a spectrum on a line, they are NaN, with a
            warning.
        """
        snapshot, points, field = self._solve(w)
        green = _shaped_like(points, field.green) / snapshot.unit if snapshot.unit else 1 / points
        atoms = snapshot.moved_atoms().tolist()
        if snapshot.zero_fraction() > 0:
            atoms.append(0.0)
        return torch.where((points[..., None] == points.new_tensor(atoms)).any(-1), torch.inf, green)

    def density(self, w: ArrayLike) -> Float[Tensor, "..."]:
        """Compute the density of eigenvalues in the complex plane.

        Args:
            w: Points of the complex plane, of any shape. At w = 0 the limit is taken, which may be infinite.

        Returns:
            Eigenvalues per unit area as a share of all N, of the shape of `w` and without gradients. Atoms
            are left out, so without a shift it integrates to 1 − `zero_fraction()`. Where the equations do
            not converge it is NaN, with a warning.

        Raises:
            ValueError: If the spectrum lies on a line.

        Examples:
            Disorder alone gives the circular law, whose density is 1/π inside the unit circle.

            >>> circular = ht.SpectralLaw(ht.DeepHebbianRule(0, 0), alpha=0, disorder=1.0)
            >>> circular.density([0.5j, 1.5]).round(decimals=4).tolist()
            [0.3183, 0.0]
        """
        self._require_area("density")
        snapshot, points, field = self._solve(w)
        density = _shaped_like(points, field.density) / snapshot.unit**2
        if (points == 0).any():  # where the density still grows on the way in, its limit is infinite
            path = (
                torch.tensor([_ORIGIN, 10 * _ORIGIN], dtype=torch.complex128, device="cpu")
                * snapshot.detached.size
            )
            nearer, farther = pointwise.solve(snapshot.detached, path).density
            density = torch.where((points == 0) & bool(nearer > 2 * farther > 0), torch.inf, density)
        return density

    def eigenvector_correlator(self, w: ArrayLike) -> Float[Tensor, "..."]:
        """Compute the eigenvector correlator, which measures how far the matrix is from normal.

        With left and right eigenvectors L and R whose product is 1, it is

            O(w) = ⟨Σ ‖L‖² ‖R‖² δ(w − λ)⟩/N²

        So the mean of ‖L‖² ‖R‖² over the eigenvalues near w is N · O/density.

        Args:
            w: Points of the complex plane, of any shape.

        Returns:
            O, of the shape of `w` and without gradients. It is zero off the bulk, and infinite where the
            spectra of two groups of populations overlap and one drives the other. Where the equations do not
            converge it is NaN, with a warning.

        Raises:
            ValueError: If the spectrum lies on a line.
        """
        self._require_area("eigenvector correlator")
        snapshot, points, field = self._solve(w)
        return _shaped_like(points, field.correlator) / snapshot.unit**2

    def _require_area(self, quantity: str) -> None:
        if self.lies_on_a_line():
            raise ValueError(
                f"This spectrum lies on a line, as for any symmetric, antisymmetric or zero rule, so it has no "
                f"{quantity} in the plane. Use boundary() for its extent, or green() just off the line."
            )

    def _solve(self, w: ArrayLike, *, warn: bool = True) -> tuple[Snapshot, Tensor, pointwise.Field]:
        """The snapshot, `w` as a tensor, and the solution at its flattened points in the equations' units."""
        snapshot = self._snapshot()
        points = _checks.tensor(
            "w", w, dtype=torch.complex128, device=None if isinstance(w, Tensor) else snapshot.device
        )
        flat = points.detach().cpu().flatten()
        if snapshot.unit == 0 or not len(flat):
            nothing = torch.zeros_like(flat.real)
            return snapshot, points, pointwise.Field(nothing == 0, nothing != 0, flat, nothing, nothing, flat)
        singular = (flat == 0) | (flat == snapshot.unit * snapshot.detached.pivot)
        field = snapshot.solutions.field(
            flat / snapshot.unit + singular * flat.new_tensor(_ORIGIN * snapshot.detached.size)
        )
        if warn and (failed := int((~field.converged).sum())):
            message = f"The equations did not converge at {failed} of {len(flat)} points, which are NaN."
            _warnings.warn(message)
        return snapshot, points, field

    def __repr__(self) -> str:
        rule = self.rule if isinstance(self.rule, Rule) else f"{len(self.rule)} symbol values"
        gains = (
            f"[{', '.join(map(_describe_gains, self.gains))}]"
            if isinstance(self.gains, list)
            else _describe_gains(self.gains)
        )
        options = "".join(
            f", {name}={value:g}"
            for name in ("disorder", "shift")
            if (value := _checks.number(name, getattr(self, name)))
        )
        options += "".join(f", {each}" for each in (self.dilution, self.populations) if each is not None)
        return f"SpectralLaw({rule}, alpha={_checks.number('alpha', self.alpha):g}, gains={gains}{options})"


def _describe_gains(gains: object) -> str:
    if not isinstance(gains, Tensor):
        return str(gains)
    return f"{len(gains)} values" if gains.ndim else f"{gains.item():g}"


def _shaped_like(points: Tensor, values: Tensor) -> Tensor:
    return values.view(points.shape).to(points.device)
