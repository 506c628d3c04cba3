"""What all networks share: a cell, a time constant, and patterns to measure against."""

import math
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from hebbtorch import _checks
from hebbtorch._autograd import is_transformed
from hebbtorch._checks import ArrayLike
from hebbtorch._parameters import refresh_weights
from hebbtorch.cells import activations
from hebbtorch.cells.activations import Activation
from hebbtorch.cells.base import Cell, cast, split_state
from hebbtorch.cells.leaky import FORMS
from hebbtorch.cells.shorthand import choose_cell, fitted, innermost, with_setting
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.model.equation import Equation
from hebbtorch.model.populations import Populations, checked_populations
from hebbtorch.model.readout import Readout, mapped
from hebbtorch.model.states import State, as_input, as_state, batch_of

_ONE_PRODUCT = Workload(differentiable=True)


class Network(nn.Module):
    """A batch of networks, each of them a `cell` and a coupling J. Every neuron gets the field J · output + input.

    A state is (*batch, V·N): the cell's V variables, one after another. Wherever a state is asked for, one of width N
    gives the first variable, and a dict gives some by name. The others then have the values that the cell names.

    For an equation that is not elementwise, override `forward` or `rates`, or add a hook. Every call then follows it.
    """

    cell: Cell
    patterns: Tensor | None
    populations: Populations | None = None

    def __init__(
        self,
        tau: float,
        activation: str | Activation,
        like: Tensor,
        form: str,
        pre: str | Activation | None = None,
        decorrelate: bool = False,
        cell: Cell | None = None,
    ) -> None:
        """`like` has the network's dtype and device, and the shape (*batch, anything, N)."""
        super().__init__()
        if isinstance(tau, list | tuple) or math.prod(getattr(tau, "shape", ())) > 1:
            raise TypeError(
                f"{_checks.described('tau', tau)} is not one number. For a time constant of each neuron, in units of tau, "
                "pass cell=ht.cells.Current(timescale=...)."
            )
        with torch.enable_grad():  # it would stay frozen outside `no_grad` too
            self.tau = _checks.constant("tau", tau)
        self.cell = choose_cell(cell, activation, form, _zeros_by_neuron(like))
        self.pre = None if pre is None else activations.resolve(pre, like, "pre")
        self.decorrelate = bool(decorrelate)

    @property
    def activation(self) -> Activation | None:
        """Φ of the `Current` or `Rate` that the cell is or wraps. It can be set. Your own cell has None."""
        leaky = innermost(self.cell)
        return None if leaky is None else leaky.activation

    @property
    def form(self) -> str | None:
        """Whether that cell is a "current" or a "rate". It can be set. Your own cell has None."""
        leaky = innermost(self.cell)
        return None if leaky is None else leaky.form

    def __setattr__(self, name: str, value: Any) -> None:
        """Torch would register a module under `name` and never call a property's setter."""
        if name in ("activation", "form"):
            name, value = "cell", with_setting(self.cell, name, value)
        elif name == "cell" and "cell" in self._modules:
            value = fitted(value, _zeros_by_neuron(self._storage))
        elif name == "populations":
            value = checked_populations(value, self.neurons)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has an activation where the cell is, and may lack the other options.

        A shallow copy gets its own table of modules, so that setting its activation leaves the original alone.
        """
        state, modules = dict(state), dict(state["_modules"])
        if "cell" not in modules:
            if "form" not in state:
                state |= {"form": "current", "post": None, "pre": None, "decorrelate": False}
            activation = modules.pop("activation") if "activation" in modules else state.pop("activation")
            modules = {"cell": FORMS[state.pop("form")](activation), **modules}
        super().__setstate__(state | {"_modules": modules})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *options: Any) -> None:
        """An older `state_dict` has the parameters of an activation beside the others, and not in the cell."""
        for key in [key for key in state if key.startswith(f"{prefix}activation.")]:
            state[f"{prefix}cell.{key.removeprefix(prefix)}"] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *options)

    def _measure_against(self, patterns: ArrayLike | None) -> None:
        """For a network whose patterns do not enter its dynamics."""
        if patterns is not None:
            patterns = _checks.tensor("patterns", patterns, dtype=self.dtype, device=self.device).clone()
            batch = _checks.broadcast("patterns", patterns.shape[:-2], self.batch_shape)
            if patterns.ndim < 2 or patterns.shape[-1] != self.neurons or batch != self.batch_shape:
                raise ValueError(
                    f"patterns has shape {tuple(patterns.shape)}, but weight has {tuple(self._storage.shape)}. "
                    f"Pass (P, {self.neurons}), or one such array for each network."
                )
        self.register_buffer("patterns", patterns)
        self._check_readout()

    def _check_readout(self) -> None:
        if self.pre is not None or self.decorrelate:
            with torch.no_grad():
                if self.patterns is not None:
                    _checks.tensor("pre(patterns)", mapped(self.pre, self.patterns))
                self.readout()

    @property
    def _storage(self) -> Tensor:
        """The tensor that fixes the batch shape, size, dtype and device."""
        raise NotImplementedError

    @property
    def neurons(self) -> int:
        return self._storage.shape[-1]

    @property
    def state_size(self) -> int:
        """V·N, for a cell with V variables."""
        return len(self.cell.variables) * self.neurons

    @property
    def batch_shape(self) -> torch.Size:
        return self._storage.shape[:-2]

    @property
    def dtype(self) -> torch.dtype:
        return self._storage.dtype

    @property
    def device(self) -> torch.device:
        return self._storage.device

    def coupling(self) -> Float[Tensor, "*batch neuron neuron"]:
        """J, written out."""
        return self.operator(_ONE_PRODUCT).matrix()

    def operator(self, work: Workload) -> Coupling:
        """J as it is now, in the form that is cheapest for `work`. All computations start from this."""
        refresh_weights(self)
        return self._operator(work)

    def _operator(self, work: Workload) -> Coupling:
        raise NotImplementedError

    def forward(
        self, t: Any, state: State, *, input: ArrayLike | None = None
    ) -> Float[Tensor, "*batch size"]:
        """The state's rate of change under a constant `input`, with the signature that `torchdiffeq.odeint` calls.

        The time is not used. J is applied to `self.rates(state)`, unless the cell has an output of its own.
        """
        state = as_state(self, "state", state, finite=False)
        drive = as_input(self, input, state, finite=False)
        rates = self.rates(state) if is_overridden(self, "rates") else None
        return cell_equation(self, _ONE_PRODUCT).derivative(0.0, state, drive, rates) / self.tau

    def split(self, state: State) -> dict[str, Tensor]:
        """Each variable of a state, or of a record of states, by its name."""
        variables = split_state(self.cell, as_state(self, "state", state, finite=False, batched=False))
        return dict(zip(self.cell.variables, variables, strict=True))

    def rates(self, state: State) -> Float[Tensor, "*batch neuron"]:
        """The cell's firing rate: Φ(r) of a current, or in the rate form the state itself."""
        state = as_state(self, "state", state, finite=False)
        return cast(self.cell.rate(*split_state(self.cell, state)), state)

    def readout(self) -> Readout:
        """What overlaps and correlations are taken with, for the patterns as they are now."""
        if self.patterns is None:
            raise ValueError(
                f"Overlaps need patterns, and this network has none. Pass patterns= to {type(self).__name__}."
            )
        refresh_weights(self)
        return Readout(self.patterns, self.pre, self.decorrelate)

    def overlaps(self, state: State) -> Float[Tensor, "*batch pattern"]:
        """m = pre(ξ) · rates/N: how much the activity resembles each pattern."""
        return self.readout().overlaps(self.rates(state))

    def correlations(self, state: State) -> Float[Tensor, "*batch pattern"]:
        """Pearson's, of the rates with each pre(ξ). Under the projection rule too, that is the pattern and not its dual."""
        return self.readout().correlations(self.rates(state))

    def gains(self, state: State, *, input: ArrayLike | None = None) -> Float[Tensor, "*batch neuron"]:
        """How much of a small, slow change of its field each neuron passes on to its output.

        That is Φ′(r) for a plain current, and Φ′(J r + `input`) in the rate form.
        """
        state = as_state(self, "state", state, finite=False)
        drive = as_input(self, input, state, finite=True)
        blocks = cell_equation(self, _ONE_PRODUCT).blocks(state, drive, exact_tails=True)
        return blocks.transfer(blocks.resolvent()).expand(*batch_of(self, state, drive), self.neurons)

    def extra_repr(self) -> str:
        parts = [f"neurons={self.neurons}"]
        if self.patterns is not None:
            parts.append(f"patterns={self.patterns.shape[-2]}")
        parts += [f"batch={tuple(self.batch_shape)}", f"tau={self.tau:g}"]
        if self.decorrelate:
            parts.append("decorrelate=True")
        if self.populations is not None:
            parts.append(f"populations={self.populations.names}")
        return ", ".join(parts)


def is_overridden(net: Network, method: str) -> bool:
    """In a subclass, or on the object itself."""
    return getattr(getattr(net, method), "__func__", None) is not getattr(Network, method)


def cell_equation(net: Network, work: Workload) -> Equation:
    """That of the network's cell and coupling, whatever its `forward` may add."""
    coupling = net.operator(work)
    return Equation(net.cell, coupling, _zeros_by_neuron(net._storage))


def _zeros_by_neuron(storage: Tensor) -> Tensor:
    """(*batch, N), without the memory."""
    return storage.new_zeros(()).expand(*storage.shape[:-2], storage.shape[-1])


def require_square(shape: torch.Size) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape.numel() == 0:
        raise ValueError(f"weight has shape {tuple(shape)}. Pass square matrices, (*batch, N, N).")


def check_network(net: object) -> None:
    """Every call that takes a network starts here, so this is also where a pruned one gets its present weights."""
    if not isinstance(net, Network):
        raise TypeError(f"net is a {type(net).__name__}. Pass a network, such as DenseNetwork(matrix).")
    if is_transformed():
        for name, values in (*net.named_parameters(), *net.named_buffers()):
            _checks.refuse_vmap(f"The network's {name}", values)
    refresh_weights(net)
