"""Random dilution, which as N → ∞ acts as Gaussian disorder and a shift."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.model.populations import Populations
from hebbtorch.model.rules import Rule
from hebbtorch.theory.averages import abs_squared


class Dilution(NamedTuple):
    """Each connection survives with probability `keep`, and the diagonal of J stays if `self_couplings`."""

    keep: float | Tensor
    self_couplings: bool

    def equivalent(self, rule: Rule | Tensor, alpha: float | Tensor) -> tuple[Tensor, Tensor]:
        """The disorder's variance α ⟨|Λ|²⟩ (1/keep − 1), and the shift: −α ⟨Λ⟩, or 0 with self-couplings."""
        if (share := _checks.positive("keep", self.keep)) > 1:
            raise ValueError(f"keep={share:g} is not a probability. Pass a number above 0 and at most 1.")
        mean, power = _moments(rule)
        return alpha * power * (1 / self.keep - 1), -alpha * mean * (not self.self_couplings)

    def of_populations(
        self, rule: Rule | Tensor, alpha: float | Tensor, populations: Populations, neurons: int | None
    ) -> tuple[Tensor, Tensor]:
        """The variance between each two populations, their own disorder included, and the shift of each."""
        variance, shift = (each.cpu() for each in self.equivalent(rule, alpha))
        scales, keep = torch.outer(populations.receives, populations.sends), self.keep
        keep = keep.to("cpu", torch.float64) if isinstance(keep, Tensor) else keep
        if scales.diagonal().any() and not self.has_law(rule):
            raise ValueError(
                f"The rule has weight {_moments(rule)[0].item():g} at lag 0, so dilution makes the self-couplings random, "
                "which no law here covers. Pass self_couplings=False, and remove them from the network too."
            )
        if neurons is None and keep != 1 and populations.mean.any():
            raise ValueError(
                "Dilution turns the populations' mean couplings into disorder, by an amount that depends on the size "
                "of the network. Pass neurons=."
            )
        of_means = (1 / keep - 1) * populations.mean.square() / (neurons or math.inf)
        return (
            populations.disorder.square() / keep + variance * scales.square() + of_means,
            shift * scales.diagonal(),
        )

    def has_law(self, rule: Rule | Tensor) -> bool:
        """Whether the theory covers this case. It does not if dilution leaves J with a random diagonal."""
        mean, power = _moments(rule)
        return bool(not self.self_couplings or self.keep == 1 or mean.abs() <= 1e-12 * power.sqrt())


def _moments(rule: Rule | Tensor) -> tuple[Tensor, Tensor]:
    """⟨Λ⟩ and ⟨|Λ|²⟩."""
    if isinstance(rule, Tensor):
        values = rule.to(torch.complex128)
        return values.real.mean(), abs_squared(values).mean()
    lags, weights = rule.terms()
    weights = weights.double()
    return weights[weights.new_tensor(lags) == 0].sum(), weights.square().sum()
