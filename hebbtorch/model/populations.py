"""Types of cell, such as excitatory and inhibitory ones, and how each type connects to each other."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike


class Populations:
    """K types of cell, such as excitatory and inhibitory ones, for `to_dense`, `to_sparse` and `SpectralLaw`.

    With H the Hebbian coupling and G standard normal, the weight from neuron j of population l to neuron i of
    population k is

        receives[k] sends[l] H_ij + disorder[k][l] G_ij/√N + mean[k][l]/N

    Args:
        shares: The name of each population and its share of the neurons. The shares must add up to 1. The
            neurons come in blocks, in this order.
        mean: N times the mean weight, as a K × K table whose rows receive and whose columns send, or one number
            for all.
        disorder: √N times the standard deviation of the random weights, as such a table or one number.
        receives: The factor on the Hebbian weights onto each population, as K numbers or one for all.
        sends: The factor on the Hebbian weights from each population, as K numbers or one for all.

    Attributes:
        names: The K names, in order.
        shares: The shares, of shape `(K,)`. Like the tables below, they are on the CPU in float64.
        mean: The table of means, of shape `(K, K)`.
        disorder: The table of standard deviations, of shape `(K, K)`.
        receives: The factors onto each population, of shape `(K,)`.
        sends: The factors from each population, of shape `(K,)`.

    Examples:
        >>> groups = ht.Populations({"E": 0.8, "I": 0.2}, mean=[[3, -20], [4, -8]], receives=[1, 0], sends=[1, 0])
        >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 5, num_patterns=2, seed=0)
        >>> net.to_dense(populations=groups).weight[-1]  # onto the one inhibitory neuron
        tensor([ 0.8000,  0.8000,  0.8000,  0.8000, -1.6000])
    """

    def __init__(
        self,
        shares: Mapping[str, float],
        *,
        mean: ArrayLike = 0.0,
        disorder: ArrayLike = 0.0,
        receives: ArrayLike = 1.0,
        sends: ArrayLike = 1.0,
    ) -> None:
        if not isinstance(shares, Mapping) or not shares:
            raise TypeError(
                f"{_checks.described('shares', shares)} names no population. Pass {{name: share}}, as in {{'E': 0.8, 'I': 0.2}}."
            )
        self.names = [str(name) for name in shares]
        values = [_checks.positive_constant(f"shares[{name!r}]", share) for name, share in shares.items()]
        if abs((total := math.fsum(values)) - 1) > 1e-6:
            raise ValueError(f"shares add up to {total:.7g}. Pass shares that add up to 1.")
        self.shares = torch.tensor(values, dtype=torch.float64, device="cpu") / total
        self.mean, self.disorder = self._table("mean", mean, 2), self._table("disorder", disorder, 2)
        self.receives, self.sends = self._table("receives", receives, 1), self._table("sends", sends, 1)
        _checks.positive("disorder", self.disorder.min(), or_zero=True)

    def _table(self, name: str, value: ArrayLike, axes: int) -> Tensor:
        """Check a number or a table with so many `axes` of length K, and return it as the full table."""
        _checks.refuse_gradient(name, value)
        table, shape = _checks.tensor(name, value, dtype=torch.float64, device="cpu"), (len(self),) * axes
        if table.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {tuple(table.shape)}, but there are {len(self)} populations. "
                f"Pass shape {shape}, or one number for all."
            )
        return table.detach().expand(shape).clone()

    def __len__(self) -> int:
        return len(self.names)

    @property
    def signs(self) -> Float[Tensor, " population"]:
        """1 for each excitatory population and −1 for each inhibitory one, of shape `(K,)`.

        The sign is that of the population's column of `mean`. A column with both signs or none raises `ValueError`.
        """
        excites, inhibits = (self.mean > 0).any(0), (self.mean < 0).any(0)
        for name, column, is_unclear in zip(
            self.names, self.mean.T.tolist(), excites == inhibits, strict=True
        ):
            if is_unclear:
                raise ValueError(
                    f"Dale's law (dale=True) needs one sign for each sender, and the column of mean for {name!r} is {column}, "
                    f"which has {'mixed signs' if any(column) else 'no sign'}. Make it positive or negative throughout."
                )
        return 2 * excites.double() - 1

    def edges(self, neurons: int) -> list[int]:
        """Find where each population's block of neurons starts.

        Args:
            neurons: The number of neurons N.

        Returns:
            K + 1 indices: the first neuron of each population, and then N.

        Raises:
            ValueError: If a population would get no neuron.
        """
        neurons = _checks.integer("neurons", neurons)
        edges = [0, *(round(share * neurons) for share in self.shares.cumsum(0).tolist())]
        for name, (first, last) in zip(self.names, itertools.pairwise(edges), strict=True):
            if first == last:
                raise ValueError(
                    f"Of {neurons} neurons, none is left for the population {name!r}. Add neurons."
                )
        return edges

    def slices(self, neurons: int) -> dict[str, slice]:
        """Find the neurons of each population.

        Args:
            neurons: The number of neurons N.

        Returns:
            A slice of the neurons for each name.

        Examples:
            >>> ht.Populations({"E": 0.8, "I": 0.2}).slices(1000)
            {'E': slice(0, 800, None), 'I': slice(800, 1000, None)}
        """
        blocks = itertools.starmap(slice, itertools.pairwise(self.edges(neurons)))
        return dict(zip(self.names, blocks, strict=True))

    def _sizes(self, neurons: int) -> list[int]:
        return [last - first for first, last in itertools.pairwise(self.edges(neurons))]

    def spread(self, values: ArrayLike, neurons: int) -> Float[Tensor, "... neuron"]:
        """Give each neuron its population's value, as for a parameter of a cell or for an input.

        Args:
            values: A value for each population, of shape `(..., K)`.
            neurons: The number of neurons N.

        Returns:
            A tensor of shape `(..., N)`, through which gradients reach `values`.

        Examples:
            >>> ht.Populations({"E": 0.8, "I": 0.2}).spread([1.0, 0.5], neurons=5)
            tensor([1.0000, 1.0000, 1.0000, 1.0000, 0.5000])
        """
        given = _checks.tensor("values", values)
        if given.shape[-1:] != (len(self),):
            raise ValueError(
                f"values has shape {tuple(given.shape)}, but there are {len(self)} populations. Pass one value for each."
            )
        parts = zip(given.split(1, -1), self._sizes(neurons), strict=True)
        return torch.cat([value.expand(*value.shape[:-1], size) for value, size in parts], -1)

    def means(self, values: ArrayLike) -> Float[Tensor, "... population"]:
        """Average over the neurons of each population.

        Args:
            values: A value for each neuron, such as a record of rates, of shape `(..., N)`.

        Returns:
            The means, of shape `(..., K)`.

        Examples:
            >>> ht.Populations({"E": 0.75, "I": 0.25}).means([1.0, 2.0, 3.0, 8.0])
            tensor([2., 8.])
        """
        given = _checks.tensor("values", values, finite=False)
        if not given.ndim:
            raise ValueError("values is one number. Pass shape (..., N), with a value for each neuron.")
        return torch.stack([part.mean(-1) for part in given.split(self._sizes(given.shape[-1]), -1)], -1)

    def synapse_terms(self, neurons: int) -> Float[Tensor, "receiver sender 3"]:
        """Tabulate the three coefficients of a weight, for each pair of populations.

        Args:
            neurons: The number of neurons N.

        Returns:
            A tensor of shape `(K, K, 3)`, by receiver and then sender. Its last axis has the factor on the
            Hebbian weight, the standard deviation of the disorder, and the mean that is added.
        """
        scales = torch.outer(self.receives, self.sends)
        return torch.stack([scales, self.disorder / math.sqrt(neurons), self.mean / neurons], -1)

    def __repr__(self) -> str:
        shares = ", ".join(
            f"{name!r}: {share:g}" for name, share in zip(self.names, self.shares.tolist(), strict=True)
        )
        tables = {"mean": 0, "disorder": 0, "receives": 1, "sends": 1}
        given = [name for name, default in tables.items() if (getattr(self, name) != default).any()]
        return f"Populations({{{shares}}}{''.join(f', {name}={getattr(self, name).tolist()}' for name in given)})"


def checked_populations(value: object, neurons: int | None = None) -> Populations | None:
    """Check the argument `populations`, and that so many `neurons` leave none of them empty."""
    if value is not None and not isinstance(value, Populations):
        raise TypeError(
            f"populations is a {type(value).__name__}. Pass ht.Populations({{'E': 0.8, 'I': 0.2}}, ...)."
        )
    if value is not None and neurons is not None:
        value.edges(neurons)
    return value
