"""Argument checks. Every error names the argument, what came, and the way out."""

import math
import numbers
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any] | complex
"""Numbers in any usual form: a tensor, a NumPy array, a nested list or tuple, or a single number."""

Device: TypeAlias = torch.device | str | None
"""A torch device, or its name such as `"cpu"` or `"cuda:0"`. None stands for torch's default device."""


def number(name: str, value: Any) -> float:
    """Return `value` as a float, or raise unless it is one finite real number."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{described(name, value)} is not a number. Pass one real number.")
    if not math.isfinite(value):
        raise ValueError(f"{name}={value} is not finite. Pass a finite number.")
    return float(value)


def described(name: str, value: Any) -> str:
    """Describe an argument for an error message: an array by its shape, and anything else by its `repr`."""
    if len(getattr(value, "shape", ())):
        return f"{name} of shape {tuple(value.shape)}"
    text = repr(value)
    return f"{name}={text if len(text) <= 60 else text[:57] + '...'}"


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a float, or raise unless it is finite and above zero (or zero, with `or_zero`)."""
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        wanted = "0 or a number above it" if or_zero else "a number above 0"
        raise ValueError(f"{name}={result:g} is out of range. Pass {wanted}.")
    return result


def differentiated(values: Tensor) -> bool:
    """Whether a derivative is being taken through the tensor, in backward or forward mode."""
    return (values.requires_grad and torch.is_grad_enabled()) or unpack_dual(values).tangent is not None


def refuse_gradient(name: str, value: Any) -> None:
    """Raise if `value` requires a gradient. It will be used as a plain number, so none would reach it."""
    if isinstance(value, list | tuple):
        for item in value:
            refuse_gradient(name, item)
    elif isinstance(value, Tensor) and differentiated(value):
        raise TypeError(
            f"{name} requires a gradient, and none would reach it. Pass {name}.detach() or a number."
        )


def refuse_vmap(name: str, values: Tensor) -> None:
    """Raise under `torch.func.vmap`, which hides the numbers that a check or an adaptive step must read."""
    functorch = torch._C._functorch
    while not torch.compiler.is_compiling() and functorch.is_functorch_wrapped_tensor(values):
        if functorch.is_batchedtensor(values):
            raise ValueError(
                f"{name} is under torch.func.vmap, where this call cannot look at its values. Give it a leading batch axis instead."
            )
        values = functorch.get_unwrapped(values)


def positive_constant(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Check `value` as `positive` does, and also refuse a tensor that requires a gradient."""
    refuse_gradient(name, value)
    return positive(name, value, or_zero=or_zero)


def integer(name: str, value: Any, *, minimum: int | None = 1) -> int:
    """Return `value` as an int of at least `minimum`. Whole floats such as 4e3 are accepted."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        value = number(name, value)
        if not value.is_integer():
            raise ValueError(f"{name}={value} is not a whole number. Round it.")
    if minimum is not None and int(value) < minimum:
        raise ValueError(f"{name}={int(value)} is too small. Pass {minimum} or more.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value`, or raise unless it is one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{described(name, value)} is unknown. Choose from: {', '.join(options)}.")
    return value


def tensor(
    name: str,
    value: ArrayLike,
    *,
    dtype: torch.dtype | None = None,
    device: Device = None,
    finite: bool = True,
) -> Tensor:
    """`value` as a floating tensor, which keeps its autograd history.

    Without `dtype`, floating tensors and arrays keep theirs and the rest take torch's default.
    Complex values are accepted only for a complex `dtype`.
    """
    if is_sparse(value):
        raise TypeError(f"{name} is sparse. Pass a dense array; a sparse coupling goes to SparseNetwork.")
    if isinstance(value, Tensor):
        result, keeps_dtype = value.resolve_conj().resolve_neg(), value.is_floating_point()
    else:
        try:
            if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
                result = torch.stack([tensor(name, item, dtype=dtype, device=device) for item in value])
            else:
                result = torch.from_numpy(_plain_array(value))
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(
                f"{name} is a {type(value).__name__} that does not hold a regular array of numbers. "
                "Pass a tensor, an array or a list of finite numbers."
            ) from None
        keeps_dtype = isinstance(value, np.ndarray) and result.is_floating_point()
    if result.is_complex() and not (dtype and dtype.is_complex):
        raise TypeError(f"{name} is complex. Pass real numbers.")
    result = result.to(
        device=device, dtype=dtype or (result.dtype if keeps_dtype else torch.get_default_dtype())
    )
    if finite:
        refuse_vmap(name, result)
    if finite and not all_finite(result):
        raise ValueError(f"{name} holds NaN or infinity. Pass finite values.")
    return result


def _plain_array(value: Any) -> np.ndarray:
    """Copy `value` into an array that `torch.from_numpy` accepts. Missing and masked entries become NaN."""
    if hasattr(value, "to_numpy") and hasattr(value, "dtypes"):  # pandas, whose nullable columns hold objects
        kinds = value.dtypes if isinstance(value.dtypes, Iterable) else [value.dtypes]
        if all(getattr(kind, "kind", "O") in "biuf" for kind in kinds):
            value = value.to_numpy(float, na_value=np.nan)
    if np.ma.is_masked(value):
        value = np.where(value.mask, np.nan, value.data)
    array = np.array(value, order="C")
    # Torch has no long doubles ("g" and "G"), and takes only this machine's byte order.
    native = {"g": np.dtype(float), "G": np.dtype(complex)}.get(
        array.dtype.char, array.dtype.newbyteorder("=")
    )
    return array.astype(native, copy=False)


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse tensor or a SciPy sparse matrix."""
    return value.layout is not torch.strided if isinstance(value, Tensor) else hasattr(value, "tocoo")


def template(dtype: torch.dtype | None, device: Device) -> Tensor:
    """Return an empty tensor with that floating `dtype` and `device`, to be passed on as `like`."""
    like = torch.empty(0, dtype=dtype, device=device)
    if not like.is_floating_point():
        raise TypeError(f"dtype={dtype} is not a floating type. Pass torch.float32 or torch.float64.")
    return torch.empty(0, dtype=dtype, device="cpu") if like.is_meta else like  # draws need real memory


def all_finite(values: Tensor) -> bool:
    """Whether no entry is NaN or infinite, found without a mask as large as `values`."""
    values = values.detach()
    if values.is_complex() or values.numel() == 0:
        return bool(values.isfinite().all())
    return all(map(math.isfinite, values.aminmax()))


def broadcast(name: str, shape: Sequence[int], batch: Sequence[int]) -> torch.Size:
    """Broadcast the batch `shape` of the argument `name` with `batch`, or raise an error that names it."""
    try:
        return torch.Size(np.broadcast_shapes(tuple(shape), tuple(batch)))
    except ValueError:
        raise ValueError(
            f"{name} has batch shape {tuple(shape)}, which does not broadcast with {tuple(batch)}. "
            "Give one for each network, or put extra axes in front."
        ) from None
