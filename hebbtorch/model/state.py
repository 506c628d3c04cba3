"""How modules keep the tensors that they are given."""

from torch import Tensor, nn


def hold(module: nn.Module, name: str, value: Tensor) -> None:
    """Put `value` in the state of `module`.

    A parameter is shared. A tensor that requires gradients stays in its graph, as a buffer.
    Anything else is copied into a frozen parameter, so that training never writes to the caller's array.
    """
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif value.requires_grad:
        module.register_buffer(name, value)
    else:
        module.register_parameter(name, nn.Parameter(value.clone().contiguous(), requires_grad=False))
