"""A recurrent layer whose coupling is a Hebbian network."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from hebbtorch import _checks
from hebbtorch._autograd import has_storage
from hebbtorch._checks import ArrayLike, Device
from hebbtorch._defaults import TANH, DefaultNumber, is_default
from hebbtorch._warnings import warn
from hebbtorch.cells import Cell, Current
from hebbtorch.cells.activations import Activation, name_of, resolve
from hebbtorch.cells.base import at_rest, join_state
from hebbtorch.cells.shorthand import checked_on_device, mean_activation, refuse_beside_cell
from hebbtorch.couplings.base import Workload
from hebbtorch.dynamics.unrolling import unroll
from hebbtorch.model.equation import Equation
from hebbtorch.model.following import equation_of
from hebbtorch.model.hebbian import HebbianNetwork
from hebbtorch.model.rules import Rule
from hebbtorch.nn import starts

_HALF = DefaultNumber(0.5)


class HebbianRNN(nn.Module):
    """A recurrent layer with a low-rank Hebbian coupling, which is called like a one-layer `torch.nn.RNN`.

        r ← (1 − step) r + step (J Φ(r) + W x + b)

    The output is Φ(r), while `h_0` and `h_n` are the currents r, unlike in `nn.RNN`. J = ξᵀ X ξ/N is never written
    out, so a step costs N·P. The patterns ξ and the rule X are learned with W and b.

    A `state_dict` does not set `step` or `nonlinearity`, so build the layer with the same options to load one.
    For long sequences keep the input small and pass `bias=False`, since a delay line adds up its bias over all steps.

    Args:
        input_size: The number of features in the input x.
        hidden_size: The number of units N.
        num_patterns: The number of patterns P, which bounds the rank of J.
        init: How the weights start. `"memory"` is the better start for training. It is a delay line in a ring: the
            patterns are orthogonal, and a small input moves on whole by one pattern in each step. It needs P ≤ N,
            or P ≤ N/2 if Φ is not odd. `"random"` has ±1 patterns, c = 0, and the γ that the large-N theory puts
            at the edge of stability.
        nonlinearity: Φ, as a name such as `"tanh"` or `"relu"`, or as an elementwise torch function. The default
            rule makes up for its slope at rest.
        cell: The unit's equations, in place of `nonlinearity`. Each step is then an Euler step of them, the output
            is the cell's rate, and `h_0` and `h_n` hold all its variables. The cell is shared, and its parameters
            are learned. The default rule knows only the slope of its rate, so slow variables spoil the delay line.
        rule: A rule or a P × P matrix, in place of the one that `init` chooses. A rule object is shared, keeps its
            values, moves to the layer's device, and becomes trainable.
        step: The length of a step in units of τ, above 0 and at most 1. If it is left out, it is 0.5 with
            `init="random"` and 1 with `init="memory"`.
        bias: Whether the layer has the bias b, which starts at zero.
        batch_first: Whether the input and the output have the batch axis before that of time.
        seed: Seeds the patterns and W. None draws from torch's global stream.
        dtype: The dtype of the parameters. None is torch's default.
        device: The device of the parameters. None is torch's default.

    Attributes:
        network: The `HebbianNetwork` with the patterns, the rule and the cell, for `eigenvalues` and any other
            call. Its `tau` is 1/`step`, so that its unit of time is one step of the layer. It knows neither W nor b.
        input_weight: W, as a parameter of shape `(hidden_size, input_size)`.
        bias: b, as a parameter of shape `(hidden_size,)`, or None.
        step: The length of a step, in units of τ.

    Examples:
        >>> layer = ht.nn.HebbianRNN(input_size=3, hidden_size=16, num_patterns=8, init="memory", seed=0)
        >>> x = torch.zeros(5, 3)
        >>> x[0] = 0.1  # a small pulse, which the layer then holds without loss
        >>> output, h_n = layer(x)
        >>> round((output[-1].norm() / output[0].norm()).item(), 1), h_n.shape
        (1.0, torch.Size([1, 16]))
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
        is_delay_line = _checks.choice("init", init, ("random", "memory")) == "memory"
        self.step = 1.0 if is_delay_line and is_default(step) else _checks.positive_constant("step", step)
        self.batch_first = batch_first
        if self.step > 1:
            raise ValueError(f"step={self.step:g} overshoots. Pass a number above 0 and at most 1.")
        count, like = _checks.integer("num_patterns", num_patterns), _checks.template(dtype, device)
        cell = _layer_cell(cell, nonlinearity, like.new_zeros(self.hidden_size))
        activation = mean_activation(cell, self.hidden_size, like)

        sizes = self.input_size, self.hidden_size, count
        if is_delay_line:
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
        """Φ, by its name if it has one, or None if the layer has your own cell."""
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
        """Run the layer over a batch of sequences.

        Args:
            input: The sequences, of shape `(T, batch, input_size)`, or `(batch, T, input_size)` with `batch_first`.
                One sequence of shape `(T, input_size)`, or a `PackedSequence`, will do too.
            h_0: The currents to start from, of shape `(1, batch, hidden_size)`, or `(1, hidden_size)` for one
                sequence. For a cell with V variables it holds the first, or all in V times that width. None is rest.
            hx: Another name for `h_0`, as in `nn.RNN`.

        Returns:
            The rates after each step, arranged like `input` with `hidden_size` features, and `h_n`. That is the
            state after each sequence's last step, of shape `(1, batch, V·hidden_size)`.
        """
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
        """Run packed sequences. The compiled loop takes them padded, and its steps past the end of each are dropped."""
        sizes, drives = input.batch_sizes.tolist(), self._drive(input.data)
        state = self._start(h_0, (sizes[0],))
        state = state if input.sorted_indices is None else state[input.sorted_indices]
        equation, work = self._equation(state, len(sizes))
        states = None
        if drives.is_cpu and has_storage(drives):
            is_given = torch.arange(sizes[0], device="cpu") < input.batch_sizes[:, None]
            padded = drives.new_zeros((*is_given.shape, self.hidden_size)).index_put((is_given,), drives)
            states = unroll(self.network, equation, work, state, padded, self.step)
        if states is None:
            outputs, state = self._unroll(equation, drives.split(sizes), state)
            rates = torch.cat(outputs)
        else:
            rates = equation.rates(states[is_given]).contiguous()
            last_steps = is_given.sum(0) - 1
            state = states[last_steps, torch.arange(sizes[0], device="cpu")]
        state = state if input.unsorted_indices is None else state[input.unsorted_indices]
        return PackedSequence(rates, *input[1:]), state[None]

    def _equation(self, state: Tensor, steps: int) -> tuple[Equation, Workload]:
        work = Workload(state.shape[:-1].numel(), steps, differentiable=True)
        return equation_of(self.network, work), work

    def _drive(self, x: Tensor) -> Tensor:
        """Check the input, and compute W x + b for all steps at once."""
        if x.shape[-1] != self.input_size:
            raise RuntimeError(
                f"input.size(-1) must be equal to input_size. Expected {self.input_size}, got {x.shape[-1]}"
            )
        if x.dtype != self.input_weight.dtype and not torch.is_autocast_enabled(x.device.type):
            raise ValueError(f"input must have the type {self.input_weight.dtype}, got type {x.dtype}")
        return nn.functional.linear(x, self.input_weight, self.bias)

    def _start(self, h_0: Tensor | None, batch: Sequence[int]) -> Tensor:
        """Check `h_0` and return the whole first state. Variables that it leaves out are at rest."""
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
        """Take the steps in plain torch. A packed batch shrinks as its sequences end, and their last states are kept."""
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
        """Store `step` in the metadata, which adds no key, so that loading can warn of a mismatch.

        Its default depends on `init`, which is easily left out when a layer is built only to be loaded.
        """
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
        """Do nothing. Code written for `torch.nn.RNN` calls this to suit cuDNN, which this layer does not use."""

    def extra_repr(self) -> str:
        other = "" if self.nonlinearity in ("tanh", None) else f", nonlinearity={self.nonlinearity!r}"
        return f"{self.input_size}, {self.hidden_size}, step={self.step:g}, batch_first={self.batch_first}{other}"


def _layer_cell(cell: Cell | None, nonlinearity: str | Activation, like: Tensor) -> Cell:
    """Return the layer's cell, on its device. A module as `nonlinearity` also takes the layer's dtype."""
    if cell is None:
        if isinstance(nonlinearity, nn.Module):
            nonlinearity.to(like)
        return Current(resolve(nonlinearity, like, "nonlinearity"))
    refuse_beside_cell(nonlinearity=nonlinearity)
    return checked_on_device(cell, like)
