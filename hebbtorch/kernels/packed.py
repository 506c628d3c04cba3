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

_FEWEST_SIGNS = 2**12  # entries in one network's patterns; fewer stay in the nearest cache as floats too
_MANY_ROWS = 256  # with these, a quarter of a stretch is still a large task


class Operator(NamedTuple):
    """J for the time loop: `post` alone, or with a `rank` the factors post · mixing · pre/N, and perhaps a `background`.

    Attributes:
        stretch: The neurons that one call of a product takes.
        size: The multiplications in one vector's product.
        transposed: Gives that of Jᵀ, where it can share this one's memory.
        shared_bytes: Of a matrix that several vectors can share each reading of, or 0.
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
        """The sum of these factors and a whole matrix, which sets the stretch, since sparse rows can take no other."""
        return self._replace(
            stretch=background.stretch,
            size=self.size + background.size,
            shared_bytes=self.shared_bytes + background.shared_bytes,
            transposed=None,
            background=background.post,
            shares_background=is_shared,
        )


class Packed:
    """A batch of matrices, as tiles of their own values. A single matrix serves all networks."""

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
        return self._product("expand")

    @cached_property
    def projecting(self) -> Product:
        return self._product("project")

    def operator(self) -> Operator:
        """That which only expands."""
        size = self.rows * self.neurons
        return Operator(
            self.expanding, self.stretch, size, 0 if self.is_signs else size * self.dtype.itemsize
        )


class PackedSigns(Packed):
    """Each entry is a bit, if `is_signs` shows that all were ±1."""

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
        """The ±1 patterns ξ[first] · ξ[second], to project on. A product is positive where the two bits agree."""
        words = self._words["project"].mT.flatten(1, 2)  # a row for each pattern
        left, right = (words.index_select(1, pad(side, (0, -len(side) % LANES))) for side in (first, second))
        agreeing, pairs = left.bitwise_xor_(right).bitwise_not_().unflatten(1, (-1, LANES)), copy.copy(self)
        pairs.rows, pairs._words = len(first), {"project": agreeing.mT.contiguous()}
        pairs.projecting = pairs._product("project")
        return pairs


def pack(patterns: Float[Tensor, "*nets pattern neuron"]) -> Packed:
    """As bits if they are ±1 and many, and otherwise as a copy."""
    flat = patterns.reshape(-1, *patterns.shape[-2:])
    may_be_signs = layout.HAS_SHUFFLE and flat.dtype is torch.float32 and flat[0].numel() >= _FEWEST_SIGNS
    if may_be_signs and abs(flat[0, 0, 0].item()) == 1 and (signs := PackedSigns(flat)).is_signs:
        return signs
    return Packed(flat)


def scratch_size(vectors: int, rows: int) -> int:
    """Enough for the sums of a projection on floats, and for the tables of signs."""
    return padded(max(vectors * rows * LANES, 4 * (max(rows, ROWS) + WORD)))


def multiply(
    expanding: Operator | None,
    coefficients: Float[Tensor, "net vector _"] | None,
    given: Float[Tensor, "net _ neuron"] | None,
    projecting: Packed | None,
    neurons: int,
) -> Float[Tensor, "net vector _"]:
    """Expand the `coefficients`, multiply by `given`, and take the overlaps, in one pass. Without `projecting` it only expands.

    Several vectors in a row may share one of `given`.
    """
    like = given if coefficients is None else coefficients
    side = expanding or projecting
    assert like is not None
    assert side is not None
    (nets, vectors), rank = like.shape[:2], 0 if projecting is None else projecting.rows
    team = threads.team(nets * vectors * max(neurons * rank, expanding.size if expanding else 0))
    out, step = (
        like.new_empty((nets, vectors, rank or neurons)),
        GROUP * side.stretch + scratch_size(GROUP, rank or like.shape[-1]),
    )
    job = Products(
        threads=team, stretch=side.stretch, nets=nets, vectors=vectors, sharing=1, neurons=neurons, out=out
    )
    job.scratch, job.scratch_step = like.new_empty((team.count, step)), step
    if expanding is not None:
        job.expanding, job.coefficients, job.coefficients_step = (
            expanding.post,
            like.contiguous(),
            like.shape[-1],
        )
    if projecting is not None and given is not None:
        job.projecting, job.given, job.sharing, job.rank = (
            projecting.projecting,
            given.contiguous(),
            vectors // given.shape[1],
            rank,
        )
        job.parts_step = padded(rank)
        job.parts = like.new_empty((count_blocks(neurons, side.stretch), nets * vectors, job.parts_step))
    threads.launch("products.multiply", like.dtype, job)
    return out
