"""The spectrum of an infinitely large network."""

import cmath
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

_ORIGIN = 1e-6 * cmath.exp(0.6j)  # stands in for w = 0, relative to the spectrum's size
_ALL_ALIKE = Populations({"all": 1.0})


class SpectralLaw:
    """The eigenvalues of (J + `disorder` G/√N + `shift`) diag(φ) as N → ∞ at load `alpha`, for one long cyclic sequence.

    G has independent standard normal entries. `gains` is None for φ = 1, the N values Φ′(r) of a state, or
    `GaussianCurrents`. The law reads its parameters at each call, so it follows them through training.
    Results are float64.

    With `populations`, J is that of `to_dense(populations=...)`. Then `gains` may also be a list with an entry for each
    population: a number, its neurons' values, `GaussianCurrents` or None.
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
        """The law for `to_dense` and `to_sparse`, with many inputs for each neuron. `rule` may be as in `from_symbol`.

        Dilution acts as disorder, and removing the self-couplings as a shift. The mean couplings of `populations` add
        to that disorder by an amount that depends on N, so they need `neurons`.
        """
        law = (
            cls(rule, alpha, gains, disorder=disorder, populations=populations)
            if isinstance(rule, Rule)
            else cls.from_symbol(rule, alpha, gains, disorder=disorder, populations=populations)
        )
        law.neurons = None if neurons is None else _checks.integer("neurons", neurons)
        law.dilution = Dilution(keep, bool(self_couplings))
        law._snapshot()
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
        """The law for any normal X, from its eigenvalues. Each value stands for an equal share of patterns.

        A few values describe many short sequences, whose spectrum may fall into islands.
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
        _checks.positive("disorder", self.disorder, or_zero=True)
        _checks.number("shift", self.shift)
        groups = self.populations or _ALL_ALIKE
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
        now = self._latest = Snapshot(self.rule, self.alpha, gains, groups, variance, shift, self._latest)
        return now

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}

    def right_edge(self) -> Scalar:
        """The largest real part in the spectrum, zeros and outliers included. Differentiable once."""
        now = self._snapshot()
        return now.extreme(rightward).real.to(now.device)

    def spectral_radius(self) -> Scalar:
        """The largest modulus in the spectrum, outliers included. Differentiable once."""
        now = self._snapshot()
        return now.extreme(outward).abs().to(now.device)

    def outliers(self) -> Complex[Tensor, " outlier"]:
        """The single eigenvalues that the populations' mean couplings put off the bulk, the rightmost first.

        They are differentiable once. Without such couplings there are none.
        """
        now = self._snapshot()
        return now.outliers().to(now.device)

    def through(self, cell: Cell) -> CellLaw:
        """The spectrum of a network of such cells at rest, in the plane of `ht.eigenvalues(net)`.

        Args:
            cell: Any cell that is alike in all neurons. Its own slope at rest counts, and the law's gains multiply it.

        Example:
            >>> law = ht.SpectralLaw(ht.DeepHebbianRule(0, 0), alpha=0, disorder=1.1143)
            >>> rest = law.through(ht.cells.Adapting(ht.cells.Current(), strength=0.5, timescale=5))
            >>> round(rest.right_edge().item(), 3), round(rest.frequency().item(), 3)
            (1.0, 0.448)
        """
        return CellLaw(self, cell)

    def boundary(self) -> Boundary:
        """The bulk's outer boundary, with one curve for each island, and every void."""
        now = self._snapshot()
        outline = self._outline(now)
        outer, voids = (
            [torch.from_numpy(now.unit * curve).to(now.device) for curve in curves]
            for curves in (outline.outer, outline.voids)
        )
        return Boundary(outer, voids, now.unit * outline.resolution)

    def _outline(self, now: Snapshot) -> Outline:
        return now.solutions.outline if now.unit else Outline([np.zeros(2, complex)], [], [], 0.0)

    def margin(self) -> Scalar:
        """The bulk's right edge minus the largest real part on any void's boundary; NaN with no void."""
        now = self._snapshot()
        outline = self._outline(now)
        if not outline.voids:
            return now.scalar(torch.nan)
        points = Points.join(outline.void_points)
        points = points[np.abs(points.w) > outline.resolution]
        inner = extreme_point(now.fixed, rightward, points).w.real[0] + now.fixed.pivot
        inner = max(inner, *(curve.real.max() for curve in outline.voids))  # the origin, at a pinch
        return now.extreme(rightward, outliers=False).real.detach().to(now.device) - now.unit * inner

    def zero_fraction(self) -> Scalar:
        """The share of eigenvalues that are exactly zero."""
        now = self._snapshot()
        return now.scalar(now.zero_fraction())

    def unstable_fraction(self) -> Scalar:
        """The share of all N eigenvalues whose real part is above 1."""
        now = self._snapshot()
        if now.unit == 0:
            return now.scalar(0.0)
        mass = mass_right_of(now.fixed, self._outline(now), 1 / now.unit)
        if mass.isnan():
            raise ConvergenceError("The Green's function did not converge on the line Re w = 1.")
        return mass.clamp(0, 1).to(now.device)

    def lies_on_a_line(self) -> bool:
        """Whether the spectrum has no area, as for a symmetric, antisymmetric or zero rule."""
        return self._snapshot().lies_on_a_line()

    def contains(self, w: ArrayLike) -> Bool[Tensor, "..."]:
        """Whether each point lies in the continuous part of the spectrum, which leaves out atoms and outliers."""
        if self.lies_on_a_line():
            return self._on_the_line(_checks.tensor("w", w, dtype=torch.complex128))
        _, points, field = self._solve(w, warn=False)
        if lost := int((~field.converged).sum()):
            raise ConvergenceError(f"The equations did not converge at {lost} points; `green` is NaN there.")
        return _like(points, field.inside).clone()

    def _on_the_line(self, points: Tensor) -> Tensor:
        """G jumps across such a spectrum, so the equations cannot answer on it. Its curves can."""
        inside = torch.zeros_like(points, dtype=torch.bool)
        now = self._snapshot()
        pivot = now.unit and now.unit * now.fixed.pivot
        points = points - pivot
        for curve in (each - pivot for each in self.boundary().outer):
            far = curve[curve.abs().argmax()].item()
            if far:
                along, across = torch.view_as_real(points / far).unbind(-1)
                inside |= (across.abs() < 1e-6) & (along >= (curve / far).real.min().item()) & (along <= 1)
        return inside

    def green(self, w: ArrayLike) -> Complex[Tensor, "..."]:
        """G(w) = ⟨1/(w − λ)⟩ over all eigenvalues. It is infinite at an atom."""
        now, points, field = self._solve(w)
        green = _like(points, field.green) / now.unit if now.unit else 1 / points
        atoms = [*[0.0] * (now.zero_fraction() > 0), *now.moved_atoms().tolist()]
        return torch.where((points[..., None] == points.new_tensor(atoms)).any(-1), torch.inf, green)

    def density(self, w: ArrayLike) -> Float[Tensor, "..."]:
        """Eigenvalues per unit area, as a share of all N. It integrates to 1 − `zero_fraction()`."""
        self._require_area("density")
        now, points, field = self._solve(w)
        density = _like(points, field.density) / now.unit**2
        if (points == 0).any():  # where the density still grows on the way in, its limit is infinite
            path = (
                torch.tensor([_ORIGIN, 10 * _ORIGIN], dtype=torch.complex128, device="cpu") * now.fixed.size
            )
            nearer, farther = pointwise.solve(now.fixed, path).density
            density = torch.where((points == 0) & bool(nearer > 2 * farther > 0), torch.inf, density)
        return density

    def eigenvector_correlator(self, w: ArrayLike) -> Float[Tensor, "..."]:
        """O(w) = ⟨Σ ‖L‖²‖R‖² δ(w − λ)⟩/N². The mean overlap of eigenvalues near w is N·O/density."""
        self._require_area("eigenvector correlator")
        now, points, field = self._solve(w)
        return _like(points, field.correlator) / now.unit**2

    def _require_area(self, quantity: str) -> None:
        if self.lies_on_a_line():
            raise ValueError(
                f"This spectrum lies on a line, as for any symmetric, antisymmetric or zero rule, so it has no "
                f"{quantity} in the plane. Use boundary() for its extent, or green() just off the line."
            )

    def _solve(self, w: ArrayLike, *, warn: bool = True) -> tuple[Snapshot, Tensor, pointwise.Field]:
        now = self._snapshot()
        points = _checks.tensor(
            "w", w, dtype=torch.complex128, device=None if isinstance(w, Tensor) else now.device
        )
        flat = points.detach().cpu().flatten()
        if now.unit == 0 or not len(flat):
            nothing = torch.zeros_like(flat.real)
            return now, points, pointwise.Field(nothing == 0, nothing != 0, flat, nothing, nothing, flat)
        singular = (flat == 0) | (flat == now.unit * now.fixed.pivot)
        field = now.solutions.field(flat / now.unit + singular * flat.new_tensor(_ORIGIN * now.fixed.size))
        if warn and (lost := int((~field.converged).sum())):
            message = f"The equations did not converge at {lost} of {len(flat)} points, which are NaN."
            _warnings.warn(message)
        return now, points, field

    def __repr__(self) -> str:
        rule = self.rule if isinstance(self.rule, Rule) else f"{len(self.rule)} symbol values"
        gains = (
            f"[{', '.join(map(_name, self.gains))}]" if isinstance(self.gains, list) else _name(self.gains)
        )
        options = "".join(
            f", {name}={value:g}"
            for name in ("disorder", "shift")
            if (value := _checks.number(name, getattr(self, name)))
        )
        options += "".join(f", {each}" for each in (self.dilution, self.populations) if each is not None)
        return f"SpectralLaw({rule}, alpha={_checks.number('alpha', self.alpha):g}, gains={gains}{options})"


def _name(gains: object) -> str:
    if not isinstance(gains, Tensor):
        return str(gains)
    return f"{len(gains)} values" if gains.ndim else f"{gains.item():g}"


def _like(points: Tensor, values: Tensor) -> Tensor:
    return values.view(points.shape).to(points.device)
