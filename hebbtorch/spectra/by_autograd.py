"""The Jacobian of any function of the state, for a network whose `forward` is its own."""

import copy
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from hebbtorch import _checks, _seeding
from hebbtorch._autograd import as_variable, is_transformed, recording
from hebbtorch.spectra.jacobian import MAX_DIRECT_SIZE, WholeJacobian

_ROWS_AT_ONCE = 256


class AutogradJacobian(WholeJacobian):
    """The Jacobian D of `function` at `state`, which has the whole batch's shape. `value` is the function's value there.

    One backward pass gives Dᵀu. That is linear in u, so a backward pass through it gives D v.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], state: Tensor) -> None:
        self.like, self.batch, self.width = state, state.shape[:-1], state.shape[-1]
        self.prefers_products = self.width > MAX_DIRECT_SIZE
        self._products = (_FunctorchProducts if is_transformed() else _AutogradProducts)(function, state)
        self.value, self._is_transposed = self._products.value, False
        self._index: int | None = None

    def _product(self, vectors: Tensor, *, transposed: bool) -> Tensor:
        """Multiply vectors of shape (k, *batch, width) by D or its transpose.

        The function always takes the whole batch, so for a single member the others get zero vectors.
        """
        product = self._products.vjp if transposed != self._is_transposed else self._products.jvp
        if self._index is None:
            return product(vectors)
        padded = vectors.new_zeros((len(vectors), self.like.shape[:-1].numel(), self.width))
        padded[:, self._index] = vectors
        return product(padded.view(len(vectors), *self.like.shape)).reshape(padded.shape)[:, self._index]

    def matvec(self, vectors: Tensor, shift: float = 0) -> Tensor:
        images = self._product(vectors.movedim(-2, 0), transposed=False).movedim(0, -2)
        return torch.add(images, vectors, alpha=shift) if shift else images

    def _matrix(self, shift: float) -> Tensor:
        identity = torch.eye(self.width, dtype=self.like.dtype, device=self.like.device)
        units = identity.expand(*self.batch, -1, -1).movedim(-2, 0)
        rows = torch.cat([self._product(part, transposed=True) for part in units.split(_ROWS_AT_ONCE)])
        return torch.add(rows.movedim(0, -2), identity, alpha=shift)

    def transposed(self) -> "AutogradJacobian":
        twin = copy.copy(self)
        twin._is_transposed = not self._is_transposed
        return twin

    def member(self, index: int) -> "AutogradJacobian":
        twin = copy.copy(self)
        if self.batch:
            twin.batch, twin._index = torch.Size(), index
        return twin

    def require_consistent(self) -> None:
        """Check that uᵀ(D v) = (Dᵀu)ᵀv for random u and v, in each member.

        It fails if the function mixes members, or has a part whose backward pass autograd cannot differentiate.
        Autograd would leave such a part out of D v without an error.
        """
        u, v = _seeding.sample(_seeding.gaussian, 0, "consistency", (2, 1), self.like.shape, self.like)
        forward, backward = u * self._products.jvp(v), v * self._products.vjp(u)
        scale = forward.norm(dim=-1) + backward.norm(dim=-1)
        gaps, allowed = (forward - backward).sum(-1), torch.finfo(u.dtype).eps ** 0.5 * scale
        if not (gaps.abs() > allowed).any():
            return
        if gaps.numel() > 1 and gaps.sum().abs() <= allowed.norm():  # it holds for the batch as a whole
            raise ValueError(
                "The network's forward mixes the members of a batch, so none has a Jacobian of its own. "
                "Keep to the last axis, as in .mean(-1, keepdim=True)."
            )
        raise ValueError(
            "The network's forward has a part whose backward pass autograd cannot differentiate, so its Jacobian "
            "would be wrong. Write that backward pass in torch's operations."
        )


class _AutogradProducts:
    """Computes Dᵀu and D v from autograd's graph. They are differentiable if the function's value is."""

    def __init__(self, function: Callable[[Tensor], Tensor], state: Tensor) -> None:
        self.differentiable = torch.is_grad_enabled() and _checks.differentiated(function(state))
        with recording():
            self.state = as_variable(state, differentiable=self.differentiable)
            self.result = function(self.state)
        self.value = self.result if self.differentiable else self.result.detach()

    @cached_property
    def _vjp_graph(self) -> tuple[Tensor, Tensor]:
        """A placeholder for u, and Dᵀu with its graph."""
        with recording():
            u = torch.zeros_like(self.result, requires_grad=True)
            return u, _backward(self.result, self.state, u[None], differentiable=True)[0]

    def vjp(self, vectors: Tensor) -> Tensor:
        differentiable = self.differentiable and torch.is_grad_enabled()
        return _backward(self.result, self.state, vectors, differentiable=differentiable)

    def jvp(self, vectors: Tensor) -> Tensor:
        u, pulled = self._vjp_graph
        return _backward(pulled, u, vectors, differentiable=self.differentiable and torch.is_grad_enabled())


def _backward(result: Tensor, variable: Tensor, vectors: Tensor, *, differentiable: bool) -> Tensor:
    """Backpropagate each of `vectors` from `result` to `variable`."""
    if not result.requires_grad:
        return torch.zeros_like(vectors)

    def gradient(given: Tensor, *, batched: bool = False) -> Tensor:
        (found,) = torch.autograd.grad(
            result,
            variable,
            given,
            retain_graph=True,
            create_graph=differentiable,
            allow_unused=True,
            is_grads_batched=batched,
        )
        return torch.zeros_like(given) if found is None else found

    if len(vectors) > 1 and not differentiable:
        try:
            return gradient(vectors, batched=True)
        except RuntimeError:  # not every operation can take many vectors at once
            pass
    return torch.stack(list(map(gradient, vectors)))


class _FunctorchProducts:
    """Computes the same products inside a transform of `torch.func`, where autograd's graph is not available."""

    def __init__(self, function: Callable[[Tensor], Tensor], state: Tensor) -> None:
        self.value, self._vjp = torch.func.vjp(function, state.contiguous())[:2]

    def vjp(self, vectors: Tensor) -> Tensor:
        return torch.stack([self._vjp(vector)[0] for vector in vectors])

    def jvp(self, vectors: Tensor) -> Tensor:
        transposed = torch.func.vjp(self._vjp, torch.zeros_like(self.value))[1]
        return torch.stack([transposed((vector,))[0] for vector in vectors])
