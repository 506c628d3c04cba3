"""A recurrent layer whose coupling is a Hebbian network."""

from collections.abc import Sequence
from typing import Any, overload

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from hebbtorch import _checks
from hebbtorch._autograd import has_memory
from hebbtorch._checks import ArrayLike, Device
from hebbtorch._defaults import TANH, DefaultNumber, is_default
from hebbtorch._warnings import warn
from hebbtorch.cells import Cell, Current
from hebbtorch.cells.activations import Activation, name_of, resolve
from hebbtorch.cells.base import at_rest, join_state
from hebbtorch.cells.shorthand import fitted, mean_activation, refuse_beside_cell
from hebbtorch.couplings.base import Workload
from hebbtorch.dynamics.unrolling import unroll
from hebbtorch.model.equation import Equation
from hebbtorch.model.following import equation_of
from hebbtorch.model.hebbian import HebbianNetwork
from hebbtorch.model.rules import Rule
from hebbtorch.nn import starts

_HALF = DefaultNumber(0.5)


class HebbianRNN(nn.Module):
    """r ← (1 − step) r + step (J Φ(r) + W x + b), called like a one-layer `torch.nn.RNN`.

    The output is Φ(r), while `h_0` and `h_n` are the currents r. J has rank `num_patterns` and is never formed. The
    patterns and the rule are learned with W and b. `network` is the `HebbianNetwork`, with τ = 1/step so that its unit of
    time is one step of the layer.

    Args:
        init: "memory" starts as a delay line: orthogonal patterns that hand small inputs on whole, from one to the next.
            It is the better start for training. "random" has ±1 patterns, and the γ at the theory's edge of stability.
        nonlinearity: Φ, as a network's `activation`. The default rule makes up for its slope at rest.
        cell: In place of `nonlinearity`. Each step is then an Euler step of its equations, the output is its rate, and
            `h_0` and `h_n` hold all its variables. Like a rule it is shared, and its parameters are learned.
        rule: In place of the default. It is shared, keeps its values, moves to the layer's device, and is learned.
        step: 0.5 by default, or 1 with init="memory".
    """

    num_layers, bidirectional = 1, False

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_patterns: int,
        *,
        init: str = "random",
        nonlinearity: str | Activation = TANH,
        cell: Cell | None = None,
        rule: Rule | ArrayLike | None = None,
        step: float = _HALF,
        bias: bool = True,
        batch_first: bool = False,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__()
        self.input_size = _checks.integer("input_size", input_size)
        self.hidden_size = _checks.integer("hidden_size", hidden_size)
        remembers = _checks.choice("init", init, ("random", "memory")) == "memory"
        self.step = 1.0 if remembers and is_default(step) else _checks.constant("step", step)
        self.batch_first = batch_first
        if self.step > 1:
            raise ValueError(f"step={self.step:g} overshoots. Pass a number above 0 and at most 1.")
        count, like = _checks.integer("num_patterns", num_patterns), _checks.template(dtype, device)
        cell = _layer_cell(cell, nonlinearity, like.new_zeros(self.hidden_size))
        activation = mean_activation(cell, self.hidden_size, like)

        sizes = self.input_size, self.hidden_size, count
        if remembers:
            patterns, weight = starts.memory_start(*sizes, activation, seed, like)
            weight = weight / self.step
            rule = starts.memory_rule(self.step, activation).to(like) if rule is None else rule
        else:
            patterns, weight = starts.random_start(*sizes, seed, like)
            rule = starts.random_rule(count / self.hidden_size, activation).to(like) if rule is None else rule
        self.network = HebbianNetwork(patterns, rule, tau=1 / self.step, cell=cell)
        self.network.to(like.device).requires_grad_()  # a rule that was passed may be elsewhere
        self.input_weight = nn.Parameter(weight)
        self.bias = nn.Parameter(like.new_zeros(self.hidden_size)) if bias else None

    @property
    def nonlinearity(self) -> str | Activation | None:
        """Its name, if it has one. Your own cell has None."""
        activation = self.network.activation
        return None if activation is None else name_of(activation)

    @overload
    def forward(
        self, input: Tensor, h_0: Tensor | None = None, *, hx: Tensor | None = None
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def forward(
        self, input: PackedSequence, h_0: Tensor | None = None, *, hx: Tensor | None = None
    ) -> tuple[PackedSequence, Tensor]: ...

    def forward(
        self, input: Tensor | PackedSequence, h_0: Tensor | None = None, *, hx: Tensor | None = None
    ) -> tuple[Tensor | PackedSequence, Tensor]:
        """`hx` is `nn.RNN`'s name for `h_0`."""
        if hx is not None:
            if h_0 is not None:
                raise TypeError("hx is another name for h_0. Pass one of them.")
            h_0 = hx
        if isinstance(input, PackedSequence):
            return self._forward_packed(input, h_0)
        if input.ndim not in (2, 3):
            raise ValueError(f"HebbianRNN: Expected input to be 2D or 3D, got {input.ndim}D tensor instead")
        time_axis = int(self.batch_first and input.ndim == 3)
        drives = self._drive(input).movedim(time_axis, 0)
        if not len(drives):
            raise RuntimeError("Expected sequence length to be larger than 0 in HebbianRNN")
        state = self._start(h_0, drives.shape[1:-1])
        equation, work = self._equation(state, len(drives))
        if (states := unroll(self.network, equation, work, state, drives, self.step)) is not None:
            return equation.rates(states).movedim(0, time_axis).contiguous(), states[-1:].clone()
        outputs, state = self._unroll(equation, drives.unbind(), state)
        return torch.stack(outputs, time_axis), state[None]

    def _forward_packed(self, input: PackedSequence, h_0: Tensor | None) -> tuple[PackedSequence, Tensor]:
        """The compiled loop takes the sequences padded, and what it does after the end of one is dropped."""
        sizes, drives = input.batch_sizes.tolist(), self._drive(input.data)
        state = self._start(h_0, (sizes[0],))
        state = state if input.sorted_indices is None else state[input.sorted_indices]
        (equation, work), states = self._equation(state, len(sizes)), None
        if drives.is_cpu and has_memory(drives):
            is_given = torch.arange(sizes[0], device="cpu") < input.batch_sizes[:, None]
            padded = drives.new_zeros((*is_given.shape, self.hidden_size)).index_put((is_given,), drives)
            states = unroll(self.network, equation, work, state, padded, self.step)
        if states is None:
            outputs, state = self._unroll(equation, drives.split(sizes), state)
            rates = torch.cat(outputs)
        else:
            rates, state = (
                equation.rates(states[is_given]).contiguous(),
                states[is_given.sum(0) - 1, torch.arange(sizes[0], device="cpu")],
            )
        state = state if input.unsorted_indices is None else state[input.unsorted_indices]
        return PackedSequence(rates, *input[1:]), state[None]

    def _equation(self, state: Tensor, steps: int) -> tuple[Equation, Workload]:
        work = Workload(state.shape[:-1].numel(), steps, differentiable=True)
        return equation_of(self.network, work), work

    def _drive(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self.input_size:
            raise RuntimeError(
                f"input.size(-1) must be equal to input_size. Expected {self.input_size}, got {x.shape[-1]}"
            )
        if x.dtype != self.input_weight.dtype and not torch.is_autocast_enabled(x.device.type):
            raise ValueError(f"input must have the type {self.input_weight.dtype}, got type {x.dtype}")
        return nn.functional.linear(x, self.input_weight, self.bias)

    def _start(self, h_0: Tensor | None, batch: Sequence[int]) -> Tensor:
        """`h_0` may give the first variable alone."""
        size = self.network.state_size
        rest = at_rest(self.network.cell, self.input_weight.new_empty((*batch, self.hidden_size)))
        if h_0 is None:
            return join_state(rest).contiguous()
        if h_0.shape not in ((1, *batch, size), (1, *batch, self.hidden_size)):
            raise RuntimeError(f"Expected hidden size {(1, *batch, size)}, got {list(h_0.shape)}")
        given = h_0[0].to(self.input_weight.dtype)
        return given if given.shape[-1] == size else join_state([given, *rest[1:]])

    def _unroll(
        self, equation: Equation, drives: Sequence[Tensor], state: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """In plain torch. A packed batch shrinks as its sequences end, and each leaves its last state behind."""
        rates, outputs, ended = equation.rates(state), [], []
        for index, drive in enumerate(drives):
            if len(drive) < len(state) and drive.ndim > 1:
                ended.append(state[len(drive) :])
                state, rates = state[: len(drive)], rates[: len(drive)]
            state = torch.add(
                state, equation.derivative(index * self.step, state, drive, rates), alpha=self.step
            )
            rates = equation.rates(state)
            outputs.append(rates)
        return outputs, torch.cat([state, *reversed(ended)])

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The step follows `init`, so it is easily left out on loading. It travels beside the keys, and adds none."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["step"] = self.step

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: dict[str, Any], *others: Any) -> None:
        if (stored := metadata.get("step", self.step)) != self.step:
            warn(
                f"These weights are from a layer with step={stored:g}, and this one has step={self.step:g}. "
                "Build it with the same init and step.",
                UserWarning,
            )
        super()._load_from_state_dict(state, prefix, metadata, *others)

    def flatten_parameters(self) -> None:
        """Code written for `torch.nn.RNN` calls this to suit cuDNN, which this layer does not use."""

    def extra_repr(self) -> str:
        other = "" if self.nonlinearity in ("tanh", None) else f", nonlinearity={self.nonlinearity!r}"
        return f"{self.input_size}, {self.hidden_size}, step={self.step:g}, batch_first={self.batch_first}{other}"


def _layer_cell(cell: Cell | None, nonlinearity: str | Activation, like: Tensor) -> Cell:
    """On the layer's device. A module as `nonlinearity` also takes the layer's dtype."""
    if cell is None:
        if isinstance(nonlinearity, nn.Module):
            nonlinearity.to(like)
        return Current(resolve(nonlinearity, like, "nonlinearity"))
    refuse_beside_cell(nonlinearity=nonlinearity)
    return fitted(cell, like)
