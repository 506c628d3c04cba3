"""How modules keep the tensors that they are given."""

from torch import Tensor, nn

# Pruning and the older weight norms compute a weight anew before each call, in a hook from one of these modules.
_REPARAMETRIZING = ("torch.nn.utils.prune", "torch.nn.utils.weight_norm", "torch.nn.utils.spectral_norm")


def hold(module: nn.Module, name: str, value: Tensor) -> None:
    """Store `value` on `module` under `name`, so that it moves and is saved with the module.

    A parameter is shared. A tensor that requires gradients stays in its graph, as a buffer. Anything else is
    copied into a frozen parameter, so that training never writes to the caller's array.
    """
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif value.requires_grad:
        module.register_buffer(name, value)
    else:
        module.register_parameter(name, nn.Parameter(value.clone().contiguous(), requires_grad=False))


def refresh_weights(module: nn.Module) -> None:
    """Bring pruned and normalised weights up to date, as a call of each module that holds one would."""
    for hook in module._forward_pre_hooks.values():
        if _only_computes_a_weight(hook):
            hook(module, ())
    for child in module._modules.values():
        if child is not None:
            refresh_weights(child)


def has_hooks(module: nn.Module) -> bool:
    """Whether `module` has hooks other than those that `refresh_weights` runs.

    Global hooks are ignored, since they serve for profiling.
    """
    return bool(
        module._forward_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or not all(map(_only_computes_a_weight, module._forward_pre_hooks.values()))
    )


def _only_computes_a_weight(hook: object) -> bool:
    return any(kind.__module__ in _REPARAMETRIZING for kind in type(hook).__mro__)
