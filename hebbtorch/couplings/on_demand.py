"""A standard normal matrix that is drawn only along the vectors that it is multiplied with.

The method is that of Lu, "Householder Dice: A Matrix-Free Algorithm for Simulating Dynamics on Gaussian and
Random Orthogonal Ensembles", arXiv:2101.07464, with Gram–Schmidt in place of reflections.
"""

import threading
from collections.abc import Callable
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch._integers import KeepsIntegers, OnHost
from hebbtorch._precision import no_autocast, require_full_precision
from hebbtorch.couplings.rows import Rows

# A vector adds no direction if less than this fraction of it lies outside the known ones.
_NEGLIGIBLE = {torch.float32: 1e-4, torch.float64: 1e-10}
_SIDES = ("right", "left")
_EXPLORING = threading.Lock()  # two threads must not draw the same direction twice


class GaussianMatrix(KeepsIntegers):
    """What is known of a matrix A of that `shape`, after products with it from the right and from the left:

        A = Σ a vᵀ + Σ u bᵀ + (1 − UUᵀ) Z (1 − VVᵀ)

    The v and the u are orthonormal bases of the vectors seen on each side, and Z is standard normal and not yet drawn. A
    new v moves a = (1 − UUᵀ) Z v from the last term into the first, and likewise a new u. Each side keeps rows of a
    direction and then its image: (v, a) on the right and (u, b) on the left.
    """

    key, _integers = OnHost(), ("key",)

    def __init__(self, shape: tuple[int, int], key: int, like: Tensor) -> None:
        super().__init__()
        self.sizes = shape[::-1]  # the length of the vectors that each side takes
        self.sides = [Rows(sum(shape)) for _ in _SIDES]
        self.key = key
        self.register_buffer("like", like.new_empty(0), persistent=False)
        self.like: Tensor

    def forward(self, vectors: Float[Tensor, "k size"], side: int) -> Float[Tensor, "k other"]:
        """Return A x for each vector x if `side` is 0, and Aᵀ x if it is 1."""
        return _Product.apply(vectors, self, side)

    @no_autocast
    def product(self, vectors: Tensor, side: int) -> Tensor:
        """Compute `forward` outside autograd, after drawing A along whatever is new in `vectors`."""
        require_full_precision(vectors.dtype)
        own = self.sides[side]
        other = self.sides[1 - side]
        size = self.sizes[side]
        images = vectors.new_zeros((len(vectors), self.sizes[1 - side]))
        if not all(self.sizes):
            return images
        scale = vectors.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(vectors.dtype).tiny)
        vectors = vectors / scale  # squares of faint rates would underflow
        components = own.inner(vectors, slice(size))
        if own.count < size and other.count < images.shape[1]:  # a full basis on either side fixes A
            components = torch.cat([components, vectors @ self._explore(vectors, components, side).mT], 1)
        own.add_to(images, components, slice(size, None))
        return other.add_to(images, other.inner(vectors, slice(-size, None)), slice(-size)).mul_(scale)

    def _explore(self, vectors: Tensor, components: Tensor, side: int) -> Tensor:
        """Draw A along the part of `vectors` outside the known directions, and return the new directions.

        `components` are the vectors' components along the known directions.
        """
        own = self.sides[side]
        other = self.sides[1 - side]
        size = self.sizes[side]
        rest = own.add_to(vectors.clone(), -components, slice(size))
        new = _orthonormal(rest, _NEGLIGIBLE[vectors.dtype] * _lengths(vectors))
        if len(new):  # the second pass removes what rounding left
            new = _orthonormal(_project_out(own, new), new.new_full((len(new),), 0.5))
        if len(new):
            key = int(self.key)
            drawn = new.new_empty((len(new), self.sizes[1 - side]))
            streams = [
                _seeding.streams(key, f"{_SIDES[side]} {own.count + k}", 1)[0] for k in range(len(new))
            ]
            own.append(
                torch.cat([new, _project_out(other, _seeding.fill(drawn, _seeding.gaussian, streams))], 1)
            )
        return new

    def growth(self, products: int) -> int:
        """The most numbers that `products` more products on each side can add to the storage."""
        room = [size - rows.count for size, rows in zip(self.sizes, self.sides, strict=True)]
        if not all(room):
            return 0
        return sum(rows.growth(min(products, most)) for rows, most in zip(self.sides, room, strict=True))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for rows in self.sides:
            rows.convert(fn)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, rows in zip(_SIDES, self.sides, strict=True):
            destination[prefix + name] = rows.whole(self.like)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *options: Any) -> None:
        """Replace the known directions by the stored ones, whose number may differ."""
        stored = [state.pop(prefix + name, None) for name in _SIDES]
        if prefix + "key" in state or any(rows is not None for rows in stored):
            width = sum(self.sizes)
            if prefix + "key" not in state or any(
                rows is None or rows.shape[1:] != (width,) for rows in stored
            ):
                raise ValueError(
                    "The state_dict's directions are incomplete, or those of a network of another size. "
                    "Build one with its neurons, alpha, explicit and batch, and load all of it."
                )
            sides = [Rows(width) for _ in _SIDES]
            for rows, values in zip(sides, stored, strict=True):
                rows.append(values.detach().to(self.like))
            self.sides = sides
        super()._load_from_state_dict(state, prefix, *options)

    def extra_repr(self) -> str:
        return f"{self.sizes[::-1]}, directions={tuple(rows.count for rows in self.sides)}"


class _Product(torch.autograd.Function):
    """A product with a `GaussianMatrix`. Its derivatives are such products too, and also draw more of it."""

    @staticmethod
    def forward(vectors: Tensor, matrix: GaussianMatrix, side: int) -> Tensor:
        with _EXPLORING:
            return matrix.product(vectors, side)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.matrix, ctx.side = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return ctx.matrix(gradients[0], 1 - ctx.side), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return ctx.matrix(tangents[0], ctx.side)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], vectors: Tensor, matrix: GaussianMatrix, side: int
    ) -> tuple[Tensor, int]:
        vectors = vectors.movedim(axes[0], 0)
        return matrix(vectors.flatten(0, 1), side).unflatten(0, vectors.shape[:2]), 0


def _project_out(known: Rows, vectors: Tensor) -> Tensor:
    """Subtract from `vectors` their parts along the `known` directions, in place."""
    columns = slice(vectors.shape[1])
    return known.add_to(vectors, -known.inner(vectors, columns), columns)


def _orthonormal(vectors: Tensor, least: Tensor) -> Tensor:
    """Orthonormalise `vectors` by Gram–Schmidt, in place, and return the basis.

    A vector is dropped if what is new in it is no longer than its entry in `least`, or is NaN.
    """
    count = 0
    for vector, bound in zip(vectors, least, strict=True):
        for _ in range(2 if count else 0):
            vector -= (vectors[:count] @ vector) @ vectors[:count]
        if (length := _lengths(vector)) > bound:
            vectors[count] = vector / length
            count += 1
    return vectors[:count]


def _lengths(vectors: Tensor) -> Tensor:
    return vectors.square().sum(-1).sqrt()  # `norm` sums in one pass, and loses digits over a million entries
