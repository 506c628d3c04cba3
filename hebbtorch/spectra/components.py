"""The strongly connected components of a matrix: the groups of variables in which each has a path to every other.

Between groups the drive goes one way, so the eigenvalues are exactly those of the groups' own blocks. Decomposing the
whole matrix would scatter any eigenvalue that several blocks share, as the layers of a feedforward network do.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch.spectra.jacobian import Jacobian

_AT_ONCE = 2**24  # entries of blocks


class Components:
    """The components of a SciPy CSR matrix. Stored zeros are removed from that matrix in place.

    Attributes:
        count: The number of components.
        sizes: For each variable, the size of its component.
        order: The variables, sorted by that size and then by component.
    """

    def __init__(self, matrix: Any) -> None:
        if not np.isfinite(matrix.data).all():
            raise ValueError(
                "The Jacobian holds NaN or infinity. Check the network's parameters and activation."
            )
        matrix.eliminate_zeros()
        self.count, labels = scipy.sparse.csgraph.connected_components(matrix, connection="strong")
        self.matrix, self.sizes = matrix, np.bincount(labels)[labels]
        self.order = np.lexsort((labels, self.sizes))

    def _of_size(self, size: int) -> np.ndarray:
        """Return a row with the variables of each component of that size."""
        return self.order[self.sizes[self.order] == size].reshape(-1, size)

    def blocks(self, like: Tensor, largest: float = np.inf) -> Iterator[Float[Tensor, "component size size"]]:
        """Yield the dense blocks of the components up to the size `largest`, in batches of equal size."""
        for size in np.unique(self.sizes[self.sizes <= largest]).tolist():
            members, most = self._of_size(size), max(1, _AT_ONCE // size**2)
            for chosen in np.split(members, range(most, len(members), most)):
                entries = self.matrix[chosen.ravel()][:, chosen.ravel()].tocoo()
                is_own = entries.row // size == entries.col // size
                blocks = np.zeros((chosen.size, size), entries.dtype)
                blocks[entries.row[is_own], entries.col[is_own] % size] = entries.data[is_own]
                yield torch.from_numpy(blocks.reshape(-1, size, size)).to(like)

    def members_of_larger(self, size: int) -> Iterator[np.ndarray]:
        """Yield the variables of each component that is larger than `size`."""
        for length in np.unique(self.sizes[self.sizes > size]).tolist():
            yield from self._of_size(length)

    def larger(self, whole: Jacobian, size: int) -> Iterator[Jacobian]:
        """Yield a Jacobian for each component that is larger than `size`. This matrix must be 1 + D of `whole`."""
        for chosen in self.members_of_larger(size):
            is_most = 2 * len(chosen) > whole.width  # the network's own product is then the quicker
            product = _restricted(whole, chosen) if is_most else _product(self.matrix[chosen][:, chosen])
            yield _Block(product, len(chosen), whole.like)


def _restricted(whole: Jacobian, chosen: np.ndarray) -> Callable[[Tensor], Tensor]:
    """Return the product with the `chosen` rows and columns of 1 + D, taken through the whole Jacobian."""
    places = torch.from_numpy(chosen).to(whole.like.device)
    return lambda vector: whole.apply(vector.new_zeros(whole.width).index_copy_(0, places, vector), 1)[places]


def _product(block: Any) -> Callable[[Tensor], Tensor]:
    return lambda vector: torch.from_numpy(block @ vector.numpy(force=True)).to(vector)


class _Block(Jacobian):
    """The Jacobian of one component, given as a function `product` that applies its 1 + D."""

    is_sparse = prefers_products = True

    def __init__(self, product: Callable[[Tensor], Tensor], width: int, like: Tensor) -> None:
        self.product, self.width, self.like, self.batch = product, width, like, torch.Size()

    def matvec(self, vectors: Tensor, shift: float = 0) -> Tensor:
        return torch.stack(list(map(self.product, vectors))) + (shift - 1) * vectors

    def _matrix(self, shift: float) -> Tensor:
        return self.matvec(torch.eye(self.width, dtype=self.like.dtype, device=self.like.device), shift).mT

    def member(self, index: int) -> Jacobian:
        return self
