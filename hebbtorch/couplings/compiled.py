"""The factors or synapses of J on compiled products. Any call that they do not suit goes to the plain formula."""

import contextlib
from functools import cached_property

import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._autograd import has_memory
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.products import by_network
from hebbtorch.couplings.wiring import Synapses, Wiring
from hebbtorch.kernels import UnavailableError, cache
from hebbtorch.kernels.packed import Operator, Packed, PackedSigns, multiply, pack
from hebbtorch.kernels.sliced import compressed_rows, sparse_operator
from hebbtorch.kernels.structures import Product

_FEWEST_NEURONS = 256  # kernels work on whole blocks of up to 128
_MOST_PAIRED = (
    256  # patterns; as bits, all their products then take four times the room that they do as floats
)
_REPAYS_A_CALL = 2**20  # multiplications
_MOST_COLUMNS = 2  # of a sparse product; torch shares each index among more


def _pack_sides(factors: LowRankFactors) -> tuple[Packed, Packed]:
    post = pack(factors.post)
    return post, post if factors.pre is factors.post else pack(factors.pre)


def pack_factors(factors: LowRankFactors) -> Operator:
    post, pre = factors.sides if isinstance(factors, CompiledFactors) else _pack_sides(factors)

    def joined(post: Packed, mixing: Product, pre: Packed, entries: int) -> Operator:
        expanding = post.operator()
        return expanding._replace(
            rank=factors.count, pre=pre.projecting, mixing=mixing, size=2 * expanding.size + entries
        )

    def transposed() -> Operator:
        return joined(pre, Packed(factors.mixing[None]).expanding, post, factors.count**2)

    if factors.entries is None:
        mixing, entries = Packed(factors.mixing.mT[None]).expanding, factors.count**2
    else:
        columns, values = factors.entries()
        starts = torch.arange(factors.count + 1, device="cpu") * columns.shape[1]
        mixing, entries = compressed_rows(starts, columns.flatten(), values.flatten(), 0), values.numel()
    return joined(post, mixing, pre, entries)._replace(transposed=transposed)


def pack_synapses(synapses: Synapses, neurons: int) -> Operator:
    return sparse_operator(synapses.wiring.starts, synapses.wiring.columns, synapses.values, neurons)


def compile_factors(plain: LowRankFactors) -> LowRankFactors:
    """`plain` on the kernels, or `plain` itself if they cannot take it."""
    if plain.neurons >= _FEWEST_NEURONS and _suit(plain.post) and _suit(plain.pre):
        with contextlib.suppress(UnavailableError):
            return CompiledFactors(plain, *_pack_sides(plain))
    return plain


class CompiledFactors(LowRankFactors):
    def __init__(self, plain: LowRankFactors, post: Packed, pre: Packed) -> None:
        super().__init__(plain.post, plain.pre, plain.mix, dual=plain.dual, entries=plain.entries)
        self._plain, self.sides = plain, (post, pre)

    @cached_property
    def _expanding(self) -> Operator | None:
        """None if some product does not compile. The time loop has no need of this."""
        with contextlib.suppress(UnavailableError):
            cache.address("products.multiply", torch.float32), self.sides[1].projecting
            return self.sides[0].operator()
        return None

    @cached_property
    def _pairs(self) -> tuple[Packed, Tensor] | None:
        """The product of each two ±1 patterns, and its place among them. The Gram matrix is φ projected on those."""
        count, packed = self.count, self.sides[0]
        small = count <= _MOST_PAIRED and _memory.fits(self.post.shape, self.post, copies=count / 16)
        if not (isinstance(packed, PackedSigns) and small and self.pre is self.post):
            return None
        first, second = torch.triu_indices(count, count, device="cpu")
        places = first.new_empty((count, count))
        places[first, second] = places[second, first] = torch.arange(len(first), device="cpu")
        return packed.pairs(first, second), places.flatten()

    def _takes(self, vectors: Tensor, length: int, cost: int = 1) -> bool:
        if vectors.shape[-1] != length:  # compiled code would read past its end
            return False
        size = max(self.nets.numel(), vectors.shape[:-1].numel()) * self.count * self.neurons * cost
        return size >= _REPAYS_A_CALL and _suit(vectors) and self._expanding is not None

    def _project(self, rates: Tensor, packed: Packed) -> Tensor:
        return by_network(lambda given: multiply(None, None, given, packed, self.neurons), self.nets, rates)

    def project(self, rates: Tensor) -> Tensor:
        return (
            self._project(rates, self.sides[1])
            if self._takes(rates, self.neurons)
            else super().project(rates)
        )

    def expand(self, coefficients: Tensor) -> Tensor:
        if not self._takes(coefficients, self.count):
            return super().expand(coefficients)
        return by_network(
            lambda given: multiply(self._expanding, given, None, None, self.neurons), self.nets, coefficients
        )

    def gram(self, gains: Tensor | None) -> Tensor:
        if gains is None or not self._takes(gains, self.neurons, self.count):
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
            self._takes(gains, self.neurons, 2 * vectors)
            and self._takes(coefficients, self.count, 2 * vectors)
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
    """They are laid out on first use, since work that goes member by member never uses the whole."""

    def __init__(self, wiring: Wiring, values: Tensor, neurons: int) -> None:
        super().__init__(wiring, values)
        self.neurons = neurons

    @cached_property
    def _operator(self) -> Operator | None:
        if _suit(self.values):
            with contextlib.suppress(UnavailableError):
                cache.address("products.multiply", torch.float32)
                return pack_synapses(self, self.neurons)
        return None

    def matmul(self, x: Tensor, *, transposed: bool = False) -> Tensor:
        is_suited = not transposed and len(x) == self.wiring.size and x.shape[1] <= _MOST_COLUMNS and _suit(x)
        if not is_suited or self._operator is None:
            return super().matmul(x, transposed=transposed)
        return multiply(
            self._operator, x.unflatten(0, (-1, self.neurons)).mT, None, None, self.neurons
        ).mT.flatten(0, 1)

    def like(self, wiring: Wiring, values: Tensor) -> Synapses:
        return CompiledSynapses(wiring, values, self.neurons)


def _suit(values: Tensor) -> bool:
    """Whether these are float32 on the CPU, with no derivative wanted."""
    return (
        values.dtype is torch.float32
        and values.is_cpu
        and has_memory(values)
        and not _checks.differentiated(values)
    )
