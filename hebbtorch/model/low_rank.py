"""Networks whose coupling is given by its low-rank factors."""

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
from hebbtorch.model.background import as_background, beside, over_batch_of
from hebbtorch.model.factored import FactoredNetwork
from hebbtorch.model.readout import Readout
from hebbtorch.model.separation import Separation


class LowRankNetwork(FactoredNetwork):
    """Networks with J = postᵀ pre/N. Each row of `pre` reads an overlap from the rates, and that row of `post` writes it back.

    Args:
        post: Of shape (*batch, rank, N). It sets the dtype and the device.
        pre: Of the same shape, or of one whose batch broadcasts with it. Overlaps are taken with it, so it is also `patterns`.
        background: A dense or sparse matrix, or one for each network, that is added to J. Neither part is written out.
        separation, tau, activation, form, cell: As in `HebbianNetwork`.

    Example:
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
        background: Any = None,
        separation: Separation | None = None,
        tau: float = 0.01,
        activation: str | Activation = TANH,
        form: str = CURRENT,
        cell: Cell | None = None,
    ) -> None:
        post = _checks.tensor("post", post)
        pre = beside("pre", pre, post)
        if post.ndim < 2 or post.shape[-2:] != pre.shape[-2:] or not post.numel() * pre.numel():
            raise ValueError(
                f"post has shape {tuple(post.shape)}, and pre has {tuple(pre.shape)}. Pass (*batch, rank, N) for both."
            )
        like = post.expand(*_checks.broadcast("pre", pre.shape[:-2], post.shape[:-2]), -1, -1)
        background = as_background(background, like)
        like = over_batch_of(background, like)
        super().__init__(tau, activation, like, form, cell=cell)
        del self.pre  # in other networks, a function of the patterns
        self._batch = like.shape[:-2]
        hold(self, "post", post)
        hold(self, "pre", pre)
        self.background, self.separation = background, separation

    def _whole(self, factor: Tensor) -> Tensor:
        return factor if factor.shape[:-2] == self._batch else factor.expand(*self._batch, -1, -1)

    @property
    def _storage(self) -> Tensor:
        return self._whole(self.post)

    @property
    def patterns(self) -> Tensor:  # type: ignore[override]
        return self._whole(self.pre)

    @property
    def rank(self) -> int:
        return self.post.shape[-2]

    def readout(self) -> Readout:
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
