"""Networks whose coupling is given by its low-rank factors."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._defaults import CURRENT, TANH
from hebbtorch._parameters import hold, refresh_weights
from hebbtorch.cells import Cell
from hebbtorch.cells.activations import Activation
from hebbtorch.couplings.factors import LowRankFactors, unmixed
from hebbtorch.model.background import as_background, converted_like, expand_to_backgrounds
from hebbtorch.model.factored import FactoredNetwork
from hebbtorch.model.readout import Readout
from hebbtorch.model.separation import Separation
from hebbtorch.model.sparse_input import Matrix


class LowRankNetwork(FactoredNetwork):
    """A network, or a batch of them, whose coupling is given by two low-rank factors.

        τ dr/dt = −r + J Φ(r) + input,    J = postᵀ pre/N

    Each row of `pre` reads an overlap from the rates, and the same row of `post` writes it back. J is never written
    out, so memory grows as N · rank, plus any background. `Network` describes states, batches and training.

    Args:
        post: The factor that writes, of shape `(*batch, rank, N)`. It sets the dtype and the device.
        pre: The factor that reads, of the same shape or one whose batch axes broadcast with it. Overlaps are
            taken with it.
        background: A dense or sparse matrix of shape `(N, N)`, or one for each network, that is added to J. The
            sum is not written out, but spectra and fixed points cost what they do for a dense or sparse network.
        separation: A torch function f from overlaps of shape `(*batch, rank)` to that shape. The field is then
            postᵀ f(m), and the network has no fixed J.
        tau: The time constant τ, which sets the unit of time. The default is 10 ms, in seconds.
        activation: Φ, as a name such as `"tanh"` or `"relu"`, or as an elementwise torch function.
        form: `"current"` for the equation above, or `"rate"` for τ dr/dt = −r + Φ(J r + input).
        cell: The neuron's equations, from `ht.cells` or your own, in place of `activation` and `form`. It is
            shared, not copied.

    Attributes:
        post: The factor that writes, as a parameter. `net.post.requires_grad_()` trains it alone.
        pre: The factor that reads, as a parameter.
        background: A module whose `weight` is the added matrix, or None. It can be set.
        separation: The function f, or None. It can be set.

    Examples:
        >>> post = torch.tensor([[1.0, -1.0, 1.0, -1.0]])
        >>> ht.eigenvalues(ht.LowRankNetwork(post, 2 * post), reduced=True).real
        tensor([2.])
    """

    post: Tensor
    pre: Tensor  # type: ignore[assignment]

    def __init__(
        self,
        post: ArrayLike,
        pre: ArrayLike,
        *,
        background: Matrix | None = None,
        separation: Separation | None = None,
        tau: float = 0.01,
        activation: str | Activation = TANH,
        form: str = CURRENT,
        cell: Cell | None = None,
    ) -> None:
        post = _checks.tensor("post", post)
        pre = converted_like("pre", pre, post)
        if post.ndim < 2 or post.shape[-2:] != pre.shape[-2:] or not post.numel() * pre.numel():
            raise ValueError(
                f"post has shape {tuple(post.shape)}, and pre has {tuple(pre.shape)}. Pass (*batch, rank, N) for both."
            )
        like = post.expand(*_checks.broadcast("pre", pre.shape[:-2], post.shape[:-2]), -1, -1)
        added = as_background(background, like)
        like = expand_to_backgrounds(added, like)
        super().__init__(tau, activation, like, form, cell=cell)
        del self.pre  # the base class keeps a function of the patterns under this name
        self._batch = like.shape[:-2]
        hold(self, "post", post)
        hold(self, "pre", pre)
        self.background, self.separation = added, separation

    def _over_batch(self, factor: Tensor) -> Tensor:
        return factor if factor.shape[:-2] == self._batch else factor.expand(*self._batch, -1, -1)

    @property
    def _storage(self) -> Tensor:
        return self._over_batch(self.post)

    @property
    def patterns(self) -> Tensor:  # type: ignore[override]
        """What overlaps are taken with, which is `pre`, of shape `(*batch, rank, N)`."""
        return self._over_batch(self.pre)

    @property
    def rank(self) -> int:
        """The number of rows in each factor."""
        return self.post.shape[-2]

    def readout(self) -> Readout:
        """Prepare the factor `pre` for taking overlaps and correlations of rates.

        Returns:
            An object whose methods `overlaps` and `correlations` take rates of shape `(*batch, N)`.
        """
        refresh_weights(self)
        return Readout(self.patterns, None, decorrelate=False)

    def _readout_options(self) -> dict[str, Any]:
        return {"patterns": self.patterns}

    def _factors(self, *, reused: bool = False) -> LowRankFactors:
        def diagonal() -> tuple[Tensor, Tensor]:
            return torch.arange(self.rank, device=self.device)[:, None], self.post.new_ones((self.rank, 1))

        return LowRankFactors(self._storage, self.patterns, unmixed, entries=diagonal)

    def extra_repr(self) -> str:
        return super().extra_repr().replace("patterns=", "rank=")
