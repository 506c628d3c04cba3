"""Low-rank and sparse J with compiled products. What the kernels cannot take falls back to plain torch."""

import contextlib
from functools import cached_property

import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._autograd import has_storage
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.products import by_network
from hebbtorch.couplings.wiring import Synapses, Wiring
from hebbtorch.kernels import UnavailableError, cache
from hebbtorch.kernels.packed import Operator, Packed, PackedSigns, multiply, pack
from hebbtorch.kernels.sliced import compressed_rows, sparse_operator
from hebbtorch.kernels.structures import Product

_MIN_NEURONS = 256  # kernels work on whole blocks of up to 128
# The most patterns whose pairwise products are stored. As bits, those take four times the patterns' own memory.
_MAX_PAIRED = 256
_REPAYS_A_CALL = 2**20  # the fewest multiplications for which calling a kernel pays
_MAX_COLUMNS = 2  # in a sparse product; with more, torch is quicker, since it reads each index once for all


def _pack_sides(factors: LowRankFactors) -> tuple[Packed, Packed]:
    """Pack post and pre, only once if they are the same tensor."""
    post = pack(factors.post)
    return post, post if factors.pre is factors.post else pack(factors.pre)


def pack_factors(factors: LowRankFactors) -> Operator:
    """Lay out a low-rank J for the compiled time loop. Its transpose shares the packed patterns."""
    post, pre = factors.sides if isinstance(factors, CompiledFactors) else _pack_sides(factors)

    def joined(post: Packed, mixing: Product, pre: Packed, entries: int) -> Operator:
        expanding = post.operator()
        return expanding._replace(
            rank=factors.count, pre=pre.projecting, mixing=mixing, size=2 * expanding.size + entries
        )

    def transposed() -> Operator:
        return joined(pre, Packed(factors.mixing[None]).expanding, post, factors.count**2)

    if factors.entries is None:
        mixing = Packed(factors.mixing.mT[None]).expanding
        entries = factors.count**2
    else:
        columns, values = factors.entries()
        starts = torch.arange(factors.count + 1, device="cpu") * columns.shape[1]
        mixing = compressed_rows(starts, columns.flatten(), values.flatten(), 0)
        entries = values.numel()
    return joined(post, mixing, pre, entries)._replace(transposed=transposed)


def pack_synapses(synapses: Synapses, neurons: int) -> Operator:
    return sparse_operator(synapses.wiring.starts, synapses.wiring.columns, synapses.values, neurons)


def compile_factors(plain: LowRankFactors) -> LowRankFactors:
    """Return `plain` with compiled products, or `plain` itself if the kernels cannot take it."""
    if plain.neurons >= _MIN_NEURONS and _suits_kernels(plain.post) and _suits_kernels(plain.pre):
        with contextlib.suppress(UnavailableError):
            return CompiledFactors(plain, *_pack_sides(plain))
    return plain


class CompiledFactors(LowRankFactors):
    """Factors whose large float32 products run in compiled kernels. `sides` holds the packed post and pre."""

    def __init__(self, plain: LowRankFactors, post: Packed, pre: Packed) -> None:
        super().__init__(plain.post, plain.pre, plain.mix, dual=plain.dual, entries=plain.entries)
        self._plain, self.sides = plain, (post, pre)

    @cached_property
    def _expanding(self) -> Operator | None:
        """The compiled expansion, or None if any of the products fails to compile.

        It is built on first use, because the time loop does not need it.
        """
        with contextlib.suppress(UnavailableError):
            cache.address("products.multiply", torch.float32)
            _ = self.sides[1].projecting  # reading it compiles the projection
            return self.sides[0].operator()
        return None

    @cached_property
    def _pairs(self) -> tuple[Packed, Tensor] | None:
        """The elementwise product of every two ±1 patterns, and the index of each pair (μ, ν) among those.

        Projecting φ on these products gives the Gram matrix. It is None if the patterns do not allow that.
        """
        count, packed = self.count, self.sides[0]
        small = count <= _MAX_PAIRED and _memory.fits(self.post.shape, self.post, copies=count / 16)
        if not (isinstance(packed, PackedSigns) and small and self.pre is self.post):
            return None
        first, second = torch.triu_indices(count, count, device="cpu")
        places = first.new_empty((count, count))
        places[first, second] = places[second, first] = torch.arange(len(first), device="cpu")
        return packed.pairs(first, second), places.flatten()

    def _uses_kernel(self, vectors: Tensor, length: int, cost: int = 1) -> bool:
        """Whether a kernel can and should take `vectors`, each of which needs `cost` products."""
        if vectors.shape[-1] != length:  # compiled code would read past its end
            return False
        size = max(self.nets.numel(), vectors.shape[:-1].numel()) * self.count * self.neurons * cost
        return size >= _REPAYS_A_CALL and _suits_kernels(vectors) and self._expanding is not None

    def _project(self, rates: Tensor, packed: Packed) -> Tensor:
        return by_network(lambda given: multiply(None, None, given, packed, self.neurons), self.nets, rates)

    def project(self, rates: Tensor) -> Tensor:
        return (
            self._project(rates, self.sides[1])
            if self._uses_kernel(rates, self.neurons)
            else super().project(rates)
        )

    def expand(self, coefficients: Tensor) -> Tensor:
        if not self._uses_kernel(coefficients, self.count):
            return super().expand(coefficients)
        return by_network(
            lambda given: multiply(self._expanding, given, None, None, self.neurons), self.nets, coefficients
        )

    def gram(self, gains: Tensor | None) -> Tensor:
        if gains is None or not self._uses_kernel(gains, self.neurons, self.count):
            return super().gram(gains)
        if self._pairs is None:
            return self.jvp(torch.eye(self.count, dtype=gains.dtype, device=gains.device), gains)
        return (
            self._project(gains, self._pairs[0])
            .index_select(-1, self._pairs[1])
            .unflatten(-1, (self.count, -1))
        )

    def jvp(self, coefficients: Tensor, gains: Tensor) -> Tensor:
        vectors = coefficients.shape[-2]
        if not (
            self._uses_kernel(gains, self.neurons, 2 * vectors)
            and self._uses_kernel(coefficients, self.count, 2 * vectors)
        ):
            return self._plain.jvp(coefficients, gains)
        if 4 * vectors > self.count and self._pairs is not None:
            return coefficients @ self.gram(gains)

        def product(rows: Tensor, factors: Tensor) -> Tensor:
            each = rows.reshape(len(rows), -1, self.count)
            return multiply(self._expanding, each, factors, self.sides[1], self.neurons).view(rows.shape)

        return by_network(product, self.nets, coefficients.flatten(-2), gains).unflatten(-1, (vectors, -1))

    def cost(self, vectors: float) -> float:
        return vectors / 2 if self.sides[0].is_signs else super().cost(vectors)


class CompiledSynapses(Synapses):
    """Synapses whose float32 products run in a compiled kernel.

    They are packed on first use, since work that goes member by member never multiplies by the whole batch.
    """

    def __init__(self, wiring: Wiring, values: Tensor, neurons: int) -> None:
        super().__init__(wiring, values)
        self.neurons = neurons

    @cached_property
    def _operator(self) -> Operator | None:
        if _suits_kernels(self.values):
            with contextlib.suppress(UnavailableError):
                cache.address("products.multiply", torch.float32)
                return pack_synapses(self, self.neurons)
        return None

    def matmul(self, x: Tensor, *, transposed: bool = False) -> Tensor:
        is_suited = (
            not transposed and len(x) == self.wiring.size and x.shape[1] <= _MAX_COLUMNS and _suits_kernels(x)
        )
        if not is_suited or self._operator is None:
            return super().matmul(x, transposed=transposed)
        return multiply(
            self._operator, x.unflatten(0, (-1, self.neurons)).mT, None, None, self.neurons
        ).mT.flatten(0, 1)

    def like(self, wiring: Wiring, values: Tensor) -> Synapses:
        return CompiledSynapses(wiring, values, self.neurons)


def _suits_kernels(values: Tensor) -> bool:
    """Whether the kernels can read the tensor: float32 on the CPU, with no derivative wanted."""
    return (
        values.dtype is torch.float32
        and values.is_cpu
        and has_storage(values)
        and not _checks.differentiated(values)
    )
