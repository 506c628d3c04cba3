"""All tuned code. Each piece stands in for a plain formula, and the tests hold it against that formula.

Both are for long float32 runs on a CPU, and step aside wherever a derivative is wanted.
"""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from hebbtorch import _memory
from hebbtorch.model.activations import Activation
from hebbtorch.model.products import LowRankProduct

_WORTH_PACKING = 2**20  # pattern entries; fewer stay in the cache as floats
_REPAYS_PACKING = 100  # evaluations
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
    """`plain`, or its packed form if each of several networks has ±1 patterns and one state."""
    patterns = plain.patterns
    if (
        _eligible(patterns)
        and patterns.shape[:-2] == batch
        and batch.numel() > 1
        and patterns.numel() >= _WORTH_PACKING
        and evaluations >= _REPAYS_PACKING
        and "fbgemm" in torch.backends.quantized.supported_engines
        and hasattr(torch.ops.quantized, "embedding_bag_byte_rowwise_offsets")
        and _memory.fits(patterns.shape, patterns)
        and all(bool((member.abs() == 1).all()) for member in patterns.flatten(0, -3))
    ):
        return _PackedProduct(plain)
    return plain


class _PackedProduct(LowRankProduct):
    """These products are bound by reading the patterns, and ±1 needs a byte where a float takes four."""

    def __init__(self, plain: LowRankProduct) -> None:
        super().__init__(plain.patterns, plain.mix)
        signs = (plain.patterns > 0).to(torch.uint8)
        self._by_pattern, self._by_neuron = _RowSums(signs), _RowSums(signs.mT)

    def project(self, rates: Tensor) -> Tensor:
        return (
            self._by_neuron(rates) / self.patterns.shape[-1] if _eligible(rates) else super().project(rates)
        )

    def expand(self, loads: Tensor) -> Tensor:
        return self._by_pattern(loads) if _eligible(loads) else super().expand(loads)


class _RowSums:
    """Weighted sums of each member's rows, by torch's kernel for 8-bit embedding tables."""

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
