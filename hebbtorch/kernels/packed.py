"""Matrices of any values, and patterns of ±1, laid out for their products. All tensors are on the CPU."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from hebbtorch import _memory
from hebbtorch.kernels import UnavailableError, cache, layout, threads
from hebbtorch.kernels.layout import GROUP, LANES, PARTS, ROWS, STRETCH, WORD, count_blocks, lanes_of, padded
from hebbtorch.kernels.structures import Product, Products, SignPacking, Signs, Tiles

_MIN_SIGNS = 2**12  # entries in one network's patterns; fewer fit in the L1 cache even as floats
_MANY_ROWS = 256  # from this many rows on, a quarter of a stretch is enough work for a task


class Operator(NamedTuple):
    """J in the form that the time loop takes.

    Attributes:
        post: The product with all of J if `rank` is 0, and otherwise the expansion on the patterns.
        stretch: How many neurons one call of a product takes.
        size: The multiplications in a product with one vector.
        shared_bytes: The size of the matrix if it pays to read it once for several vectors, and otherwise 0.
        rank: P if J is kept as the factors post · mixing · pre/N, and otherwise 0.
        pre: The projection on the patterns.
        mixing: The product with X.
        transposed: A function that returns the operator of Jᵀ, if that can share this one's memory.
        background: The product with a further matrix that is added to the factors.
        shares_background: Whether all networks have the same background.
    """

    post: Product
    stretch: int
    size: int
    shared_bytes: int = 0
    rank: int = 0
    pre: Product | None = None
    mixing: Product | None = None
    transposed: Callable[[], "Operator"] | None = None
    background: Product | None = None
    shares_background: bool = False

    def on_background(self, background: "Operator", *, is_shared: bool) -> "Operator":
        """Add a dense or sparse matrix to these factors. Its stretch is used, as sparse rows allow no other."""
        return self._replace(
            stretch=background.stretch,
            size=self.size + background.size,
            shared_bytes=self.shared_bytes + background.shared_bytes,
            transposed=None,
            background=background.post,
            shares_background=is_shared,
        )


class Packed:
    """A batch of matrices, copied into tiles that each hold all rows for one block of neurons.

    A batch of one matrix serves all networks.
    """

    is_signs = False

    def __init__(self, matrices: Float[Tensor, "net row neuron"]) -> None:
        self.dtype, (self.nets, self.rows, self.neurons) = matrices.dtype, matrices.shape
        self.stretch = STRETCH if self.rows < _MANY_ROWS else STRETCH // 4
        self._lay_out(matrices.detach())

    def _lay_out(self, matrices: Tensor) -> None:
        if not _memory.fits(matrices.shape, matrices, copies=2):
            raise UnavailableError(
                "the compiled products need a copy of J or its patterns, and there is no room for one"
            )
        block = PARTS * lanes_of(self.dtype)
        whole, left = divmod(self.neurons, block)
        self._tiles = matrices.new_empty((self.nets, whole + bool(left), self.rows, block))
        if whole:
            self._tiles[:, :whole] = (
                matrices[..., : whole * block].unflatten(-1, (whole, block)).transpose(1, 2)
            )
        if left:
            self._tiles[:, whole] = pad(matrices[..., whole * block :], (0, block - left))

    def _product(self, function: str) -> Product:
        net_step = self._tiles.stride(0) if self.nets > 1 else 0
        address = cache.address(f"floats.{function}", self.dtype)
        return Tiles(function=address, tiles=self._tiles, net_step=net_step, rows=self.rows)

    @cached_property
    def expanding(self) -> Product:
        """The product from a coefficient for each row to a value for each neuron."""
        return self._product("expand")

    @cached_property
    def projecting(self) -> Product:
        """The product from a value for each neuron to a sum for each row."""
        return self._product("project")

    def operator(self) -> Operator:
        """Return the operator that only expands, which is all of J for a dense network."""
        size = self.rows * self.neurons
        return Operator(
            self.expanding, self.stretch, size, 0 if self.is_signs else size * self.dtype.itemsize
        )


class PackedSigns(Packed):
    """Matrices of ±1, with one bit for each entry. They are usable only if `is_signs` is true afterwards."""

    def _lay_out(self, matrices: Tensor) -> None:
        def blank(results: int, terms: int) -> Tensor:
            return matrices.new_zeros(
                (self.nets, count_blocks(results, LANES), count_blocks(terms, WORD), LANES), dtype=torch.int32
            )

        # Whole words of neurons are written, and a load may reach a few bytes beyond the last.
        self._words = {
            "expand": blank(padded(self.neurons) + 1, self.rows),
            "project": blank(self.rows, self.neurons + WORD),
        }
        packing = SignPacking(
            threads=threads.team(matrices.numel()),
            values=matrices.contiguous(),
            nets=self.nets,
            neurons=self.neurons,
            expanding=self._signs("expand"),
            projecting=self._signs("project"),
        )
        threads.launch("signs.pack", self.dtype, packing)
        self.is_signs = not packing.refused

    def _signs(self, function: str) -> Signs:
        words = self._words[function]
        return Signs(
            words=words,
            net_step=words.stride(0) if self.nets > 1 else 0,
            register_step=words.stride(1),
            rows=self.rows,
        )

    def _product(self, function: str) -> Product:
        signs = self._signs(function)
        signs.function = cache.address(f"signs.{function}", self.dtype)
        return signs

    def pairs(self, first: Tensor, second: Tensor) -> Packed:
        """Return the elementwise products ξ[first] · ξ[second], packed for projection only.

        A product is positive where the two bits agree.
        """
        words = self._words["project"].mT.flatten(1, 2)  # a row for each pattern
        left, right = (words.index_select(1, pad(side, (0, -len(side) % LANES))) for side in (first, second))
        agreeing = left.bitwise_xor_(right).bitwise_not_().unflatten(1, (-1, LANES))
        pairs = copy.copy(self)
        pairs.rows = len(first)
        pairs._words = {"project": agreeing.mT.contiguous()}
        pairs.projecting = pairs._product("project")
        return pairs


def pack(patterns: Float[Tensor, "*nets pattern neuron"]) -> Packed:
    """Pack patterns as bits if they are ±1 and large enough, and otherwise as a copy of their floats."""
    flat = patterns.reshape(-1, *patterns.shape[-2:])
    may_be_signs = layout.HAS_SHUFFLE and flat.dtype is torch.float32 and flat[0].numel() >= _MIN_SIGNS
    if may_be_signs and abs(flat[0, 0, 0].item()) == 1 and (signs := PackedSigns(flat)).is_signs:
        return signs
    return Packed(flat)


def scratch_size(vectors: int, rows: int) -> int:
    """The scratch numbers that a thread needs: for the sums of a float projection, or the tables of signs."""
    return padded(max(vectors * rows * LANES, 4 * (max(rows, ROWS) + WORD)))


def multiply(
    expanding: Operator | None,
    coefficients: Float[Tensor, "net vector _"] | None,
    given: Float[Tensor, "net _ neuron"] | None,
    projecting: Packed | None,
    neurons: int,
) -> Float[Tensor, "net vector _"]:
    """Expand the `coefficients`, multiply elementwise by `given`, and take the overlaps, all in one pass.

    Without `projecting` it only expands, and without `expanding` it only takes the overlaps of `given`. If
    `given` has fewer vectors than `coefficients`, consecutive vectors share each of them.
    """
    like = given if coefficients is None else coefficients
    side = expanding or projecting
    assert like is not None
    assert side is not None
    nets, vectors = like.shape[:2]
    rank = 0 if projecting is None else projecting.rows
    team = threads.team(nets * vectors * max(neurons * rank, expanding.size if expanding else 0))
    out = like.new_empty((nets, vectors, rank or neurons))
    step = GROUP * side.stretch + scratch_size(GROUP, rank or like.shape[-1])
    job = Products(
        threads=team, stretch=side.stretch, nets=nets, vectors=vectors, sharing=1, neurons=neurons, out=out
    )
    job.scratch = like.new_empty((team.count, step))
    job.scratch_step = step
    if expanding is not None:
        job.expanding = expanding.post
        job.coefficients = like.contiguous()
        job.coefficients_step = like.shape[-1]
    if projecting is not None and given is not None:
        job.projecting = projecting.projecting
        job.given = given.contiguous()
        job.sharing = vectors // given.shape[1]
        job.rank = rank
        job.parts_step = padded(rank)
        job.parts = like.new_empty((count_blocks(neurons, side.stretch), nets * vectors, job.parts_step))
    threads.launch("products.multiply", like.dtype, job)
    return out
