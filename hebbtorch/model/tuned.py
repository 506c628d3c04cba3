"""All tuned code. Each piece stands in for a plain formula, and the tests hold it against that formula.

All are for long float32 runs on a CPU, and step aside wherever a derivative is wanted.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from hebbtorch import _memory
from hebbtorch.model.activations import Activation
from hebbtorch.model.products import LowRankProduct

_WORTH_PACKING = 2**20  # pattern entries; fewer stay in the cache as floats
_REPAYS_PACKING = 100  # evaluations
_MANY_STATES = 16
_WORTH_SPLITTING = 2**15  # currents; for fewer, five calls cost more than one slow one


def activation(plain: Activation) -> Activation:
    return _tanh if plain is torch.tanh else plain


def _tanh(r: Tensor) -> Tensor:
    """tanh through expm1, which is as exact and twice as fast."""
    if r.numel() < _WORTH_SPLITTING or not _eligible(r):
        return r.tanh()
    grown = r.clamp_max(10).mul_(2).expm1_()
    return grown.div_(grown + 2)


def product(plain: LowRankProduct, batch: torch.Size, evaluations: float) -> LowRankProduct:
    """`plain`, or the same products by a faster kernel where one suits. Both kernels are torch's own,
    but outside its stable interface, so each is used only if it is there."""
    patterns, states = plain.patterns, batch.numel()
    worthwhile = patterns.numel() >= _WORTH_PACKING and evaluations >= _REPAYS_PACKING
    if not (worthwhile and _eligible(patterns) and _memory.fits(patterns.shape, patterns, copies=3)):
        return plain
    if patterns.shape[:-2].numel() == 1 and states >= _MANY_STATES and _Blocked.available():
        matrix = patterns.detach().flatten(0, -2)
        return _KernelProduct(plain, _Blocked(matrix, states), _Blocked(matrix.mT, states))
    one_state_each = patterns.shape[:-2] == batch and states > 1
    if (
        one_state_each
        and _Bytes.available()
        and all((member.abs() == 1).all() for member in patterns.flatten(0, -3))
    ):
        signs = (patterns > 0).to(torch.uint8)
        return _KernelProduct(plain, _Bytes(signs), _Bytes(signs.mT))
    return plain


class _KernelProduct(LowRankProduct):
    """Each kernel multiplies row vectors by its matrix: ξ to expand, and ξᵀ to project."""

    def __init__(
        self, plain: LowRankProduct, expand: Callable[[Tensor], Tensor], project: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(plain.patterns, plain.mix)
        self._expand, self._project = expand, project

    def project(self, rates: Tensor) -> Tensor:
        return self._project(rates) / self.patterns.shape[-1] if _eligible(rates) else super().project(rates)

    def expand(self, loads: Tensor) -> Tensor:
        return self._expand(loads) if _eligible(loads) else super().expand(loads)


class _Blocked:
    """For many states of one network, where arithmetic is the limit: oneDNN, with the matrix laid out once."""

    @staticmethod
    def available() -> bool:
        return all(
            hasattr(torch.ops.mkldnn, name) for name in ("_reorder_linear_weight", "_linear_pointwise")
        )

    def __init__(self, matrix: Tensor, states: int) -> None:
        self.weight = torch.ops.mkldnn._reorder_linear_weight(matrix.mT.contiguous(), states)

    def __call__(self, vectors: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(vectors.contiguous(), self.weight, None, "none", [], "")


class _Bytes:
    """For one state in each of many networks, where reading the patterns is the limit. ±1 needs a byte where
    a float takes four, and the kernel for 8-bit embedding tables sums such rows with float weights."""

    @staticmethod
    def available() -> bool:
        vectorised = "fbgemm" in torch.backends.quantized.supported_engines
        return vectorised and hasattr(torch.ops.quantized, "embedding_bag_byte_rowwise_offsets")

    def __init__(self, signs: Tensor) -> None:
        rows = signs.reshape(-1, signs.shape[-1])
        scale_and_shift = rows.new_tensor([2.0, -1.0], dtype=torch.float32).view(torch.uint8)
        self.table = torch.cat([rows, scale_and_shift.expand(len(rows), -1)], -1)
        self.indices = torch.arange(len(rows), dtype=torch.int32, device=rows.device)
        self.offsets = self.indices[:: signs.shape[-2]].contiguous()

    def __call__(self, weights: Tensor) -> Tensor:
        sums = torch.ops.quantized.embedding_bag_byte_rowwise_offsets(
            self.table, self.indices, self.offsets, per_sample_weights=weights.contiguous().view(-1)
        )
        return sums.view(*weights.shape[:-1], -1)


def _eligible(values: Tensor) -> bool:
    differentiated = (values.requires_grad and torch.is_grad_enabled()) or unpack_dual(
        values
    ).tangent is not None
    return values.is_cpu and values.dtype == torch.float32 and not differentiated
