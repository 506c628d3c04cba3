"""Dale's law as a constraint on training."""

from __future__ import annotations

from torch import Tensor, nn

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike


class Dale(nn.Module):
    """A parametrization that keeps the sign of each sending neuron during training, as Dale's law demands.

        weight[..., i, j] = signs[j] · |original[..., i, j]|

    Register it with `torch.nn.utils.parametrize.register_parametrization`. A weight that obeys the signs starts as
    it is, one with the wrong sign is mirrored, and one that is zero stays zero.

    Args:
        signs: 1 or −1 for each sender, of shape `(N,)`. For the `values` of a sparse network, give each synapse
            its sender's sign, as `signs[net.columns % net.neurons]`.

    Attributes:
        signs: The signs, as a buffer.

    Examples:
        >>> net = ht.DenseNetwork(torch.ones(2, 2))
        >>> _ = torch.nn.utils.parametrize.register_parametrization(net, "weight", ht.nn.Dale([1, -1]))
        >>> net.weight
        tensor([[ 1., -1.],
                [ 1., -1.]])
    """

    signs: Tensor

    def __init__(self, signs: ArrayLike) -> None:
        super().__init__()
        values = _checks.tensor("signs", signs).detach()
        if values.ndim != 1 or not (values.abs() == 1).all():
            raise ValueError(
                f"{_checks.described('signs', signs)} is not a list of 1 and −1. Pass one sign for each sender."
            )
        self.register_buffer("signs", values.clone())

    def forward(self, weight: Tensor) -> Tensor:
        """Give each weight the sign of its sender.

        Args:
            weight: The unconstrained weights, whose last axis has an entry for each sign.

        Returns:
            Their magnitudes times the signs, in the same shape.
        """
        if weight.shape[-1:] != self.signs.shape:
            remedy = (
                "signs[net.columns % net.neurons] for a sparse network"
                if weight.ndim == 1
                else "one sign for each column"
            )
            raise ValueError(
                f"signs has {len(self.signs)} entries, but the weight has shape {tuple(weight.shape)}. Pass {remedy}."
            )
        return weight.abs() * self.signs.to(weight)
