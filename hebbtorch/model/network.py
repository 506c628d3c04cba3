"""What all networks share: a cell, a time constant, and patterns to measure against."""

from __future__ import annotations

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
from hebbtorch.cells.shorthand import checked_on_device, choose_cell, innermost, with_setting
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.model.equation import Equation
from hebbtorch.model.populations import Populations, checked_populations
from hebbtorch.model.readout import Readout, apply_to_patterns
from hebbtorch.model.states import State, as_input, as_state, batch_of

_ONE_PRODUCT = Workload(differentiable=True)


class Network(nn.Module):
    """The base class of all networks, each of which joins a cell to a coupling J.

    Every neuron gets the field J · output + input. With the default cell that makes

        τ dr/dt = −r + J Φ(r) + input

    Build one of the subclasses, such as `HebbianNetwork` or `DenseNetwork`. One object may hold a batch of
    networks, which are called its members. Batch axes lead and broadcast, so thirty networks can have a state
    each, or one network ten. A network is an `nn.Module` whose parameters are frozen until `.requires_grad_()`.
    Its `state_dict` does not hold options such as `tau`, `activation`, `form` or `populations`.

    A state has shape `(*batch, V·N)`: the cell's V variables, one after another. Wherever a state is asked for, a
    tensor of width N gives the first variable, and a dict gives some by name. The others are then at rest.

    For an equation that is not elementwise, override `forward` or `rates`, or add a hook. Runs, spectra and all
    other computations then call the network itself, and take its Jacobian from autograd.

    Args:
        tau: The time constant τ, which sets the unit of time.
        activation: Φ, as a name or an elementwise function.
        like: A tensor with the network's dtype and device, of shape `(*batch, anything, N)`.
        form: `"current"` or `"rate"`, for the cell `Current(activation)` or `Rate(activation)`.
        pre: An elementwise function of the patterns, with which overlaps are taken. None is the identity.
        decorrelate: Whether overlaps are taken with the dual basis of pre(ξ).
        cell: The neuron's equations, in place of `activation` and `form`.

    Attributes:
        tau: The time constant τ.
        cell: The neuron's equations. It can be set, and is then checked against the network.
        patterns: The patterns ξ that overlaps are taken with, of shape `(*batch, P, N)`, or None.
        populations: The `Populations` whose mean rates a run records, or None.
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
        super().__init__()
        if isinstance(tau, list | tuple) or math.prod(getattr(tau, "shape", ())) > 1:
            raise TypeError(
                f"{_checks.described('tau', tau)} is not one number. For a time constant of each neuron, in units of tau, "
                "pass cell=ht.cells.Current(timescale=...)."
            )
        with torch.enable_grad():  # refuse a tau that needs a gradient, even if built under `no_grad`
            self.tau = _checks.positive_constant("tau", tau)
        self.cell = choose_cell(cell, activation, form, _zeros_by_neuron(like))
        self.pre = None if pre is None else activations.resolve(pre, like, "pre")
        self.decorrelate = bool(decorrelate)

    @property
    def activation(self) -> Activation | None:
        """Φ of the `Current` or `Rate` that the cell is or wraps, or None for your own cell. It can be set."""
        leaky = innermost(self.cell)
        return None if leaky is None else leaky.activation

    @property
    def form(self) -> str | None:
        """`"current"` or `"rate"`, as the cell is or wraps one of those, or None for your own cell. It can be set."""
        leaky = innermost(self.cell)
        return None if leaky is None else leaky.form

    def __setattr__(self, name: str, value: Any) -> None:
        """Check what is assigned. A property's setter would not do: torch registers a module without calling it."""
        if name in ("activation", "form"):
            name, value = "cell", with_setting(self.cell, name, value)
        elif name == "cell" and "cell" in self._modules:
            value = checked_on_device(value, _zeros_by_neuron(self._storage))
        elif name == "populations":
            value = checked_populations(value, self.neurons)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, also one that holds an activation in place of a cell, or lacks the other options.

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
        """Load a `state_dict`, also one whose keys are `activation.*` in place of `cell.activation.*`."""
        for key in [key for key in state if key.startswith(f"{prefix}activation.")]:
            state[f"{prefix}cell.{key.removeprefix(prefix)}"] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *options)

    def _measure_against(self, patterns: ArrayLike | None) -> None:
        """Check and keep patterns that serve only to measure overlaps, and do not enter the dynamics."""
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
        """Build the readout once, so that a bad `pre` or dependent patterns are refused with the network."""
        if self.pre is not None or self.decorrelate:
            with torch.no_grad():
                if self.patterns is not None:
                    _checks.tensor("pre(patterns)", apply_to_patterns(self.pre, self.patterns))
                self.readout()

    @property
    def _storage(self) -> Tensor:
        """The tensor that fixes the batch shape, size, dtype and device."""
        raise NotImplementedError

    @property
    def neurons(self) -> int:
        """The number of neurons N in each network."""
        return self._storage.shape[-1]

    @property
    def state_size(self) -> int:
        """The width V·N of a state, for a cell with V variables."""
        return len(self.cell.variables) * self.neurons

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of the batch of networks, which is empty for a single one."""
        return self._storage.shape[:-2]

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the weights, to which states and inputs are converted."""
        return self._storage.dtype

    @property
    def device(self) -> torch.device:
        """The device of the weights, to which states and inputs are moved."""
        return self._storage.device

    def coupling(self) -> Float[Tensor, "*batch neuron neuron"]:
        """Write out J as a dense matrix, with any background included.

        Returns:
            J, of shape `(*batch, N, N)`. The entry in row i and column j leads from neuron j to neuron i.

        Raises:
            MemoryError: If the matrix would not fit in memory.
            ValueError: If the network has a `separation`, and so no fixed J.

        Examples:
            >>> ht.HebbianNetwork([[1.0, -1.0]], ht.LagRule({0: 1.0})).coupling()
            tensor([[ 0.5000, -0.5000],
                    [-0.5000,  0.5000]])
        """
        return self.operator(_ONE_PRODUCT).matrix()

    def operator(self, work: Workload) -> Coupling:
        """Return J as an operator, in the form that is cheapest for a computation.

        The library's computations start from this. For the matrix, call `coupling`.

        Args:
            work: What the computation will ask of J, such as how many products.

        Returns:
            An object that applies J to rates. Ask for a new one after changing the weights.
        """
        refresh_weights(self)
        return self._operator(work)

    def _operator(self, work: Workload) -> Coupling:
        raise NotImplementedError

    def forward(
        self, t: float | Tensor | None, state: State, *, input: ArrayLike | None = None
    ) -> Float[Tensor, "*batch size"]:
        """Compute the rate of change of a state. The signature is the one that `torchdiffeq.odeint` calls.

        J is applied to `self.rates(state)`, unless the cell has an output of its own. If you override this method,
        keep the members of a batch apart, and take an argument `input` if the network will get one.

        Args:
            t: The time, which is not used here. An override gets a 0-d float64 tensor, which is 0 for spectra
                and fixed points.
            state: The state, of shape `(*batch, V·N)`, or its first variable, or a dict of variables.
            input: The input at that time, which broadcasts to `(*batch, N)`. None is no input.

        Returns:
            d state/dt, of shape `(*batch, V·N)`, with time in the unit of `tau`.

        Examples:
            >>> net = ht.DenseNetwork([[0.0, 1.0], [0.0, 0.0]], activation="linear", tau=0.5)
            >>> net(0.0, [0.0, 1.0])
            tensor([ 2., -2.])
        """
        state = as_state(self, "state", state, finite=False)
        drive = as_input(self, input, state, finite=False)
        rates = self.rates(state) if is_overridden(self, "rates") else None
        return cell_equation(self, _ONE_PRODUCT).derivative(0.0, state, drive, rates) / self.tau

    def split(self, state: State) -> dict[str, Tensor]:
        """Take a state apart into the cell's variables.

        Args:
            state: A state or a record of states, of shape `(..., V·N)`.

        Returns:
            Each variable by its name, of shape `(..., N)`.

        Examples:
            >>> net = ht.DenseNetwork(torch.eye(2), cell=ht.cells.Adapting(ht.cells.Current(), 0.5, 5))
            >>> net.split([1.0, 2.0, 3.0, 4.0])
            {'current': tensor([1., 2.]), 'adaptation': tensor([3., 4.])}
        """
        variables = split_state(self.cell, as_state(self, "state", state, finite=False, batched=False))
        return dict(zip(self.cell.variables, variables, strict=True))

    def rates(self, state: State) -> Float[Tensor, "*batch neuron"]:
        """Compute the firing rates: Φ(r) of a current, or in the rate form the state itself.

        Args:
            state: A state or a record of states, of shape `(*batch, V·N)`.

        Returns:
            The rates, of shape `(*batch, N)`.
        """
        state = as_state(self, "state", state, finite=False)
        return cast(self.cell.rate(*split_state(self.cell, state)), state)

    def readout(self) -> Readout:
        """Prepare the patterns for taking overlaps and correlations of rates.

        `overlaps` and `correlations` call this each time. Ask for a new one after changing the patterns.

        Returns:
            An object whose methods `overlaps` and `correlations` take rates of shape `(*batch, N)`.

        Raises:
            ValueError: If the network has no patterns.
        """
        if self.patterns is None:
            raise ValueError(
                f"Overlaps need patterns, and this network has none. Pass patterns= to {type(self).__name__}."
            )
        refresh_weights(self)
        return Readout(self.patterns, self.pre, self.decorrelate)

    def overlaps(self, state: State) -> Float[Tensor, "*batch pattern"]:
        """Measure how much the activity resembles each pattern, as m = pre(ξ) · rates/N.

        With `decorrelate=True` the dual basis takes the place of pre(ξ), which tells similar patterns apart.

        Args:
            state: A state or a record of states, of shape `(*batch, V·N)`.

        Returns:
            The overlaps m, of shape `(*batch, P)`.

        Raises:
            ValueError: If the network has no patterns.

        Examples:
            >>> net = ht.HebbianNetwork([[1.0, 1.0], [1.0, -1.0]], ht.DeepHebbianRule(0, 1.5))
            >>> net.overlaps(net.patterns[0])  # tanh(1) with the first pattern
            tensor([0.7616, 0.0000])
        """
        return self.readout().overlaps(self.rates(state))

    def correlations(self, state: State) -> Float[Tensor, "*batch pattern"]:
        """Compute Pearson's correlation, across neurons, of the rates with each pattern pre(ξ).

        Also with `decorrelate=True` it is taken with the pattern and not with its dual, so it tells how well
        each pattern is reproduced.

        Args:
            state: A state or a record of states, of shape `(*batch, V·N)`.

        Returns:
            The correlations, of shape `(*batch, P)`. One is 0 if the rates or the pattern are the same in all
            neurons.

        Raises:
            ValueError: If the network has no patterns.
        """
        return self.readout().correlations(self.rates(state))

    def gains(self, state: State, *, input: ArrayLike | None = None) -> Float[Tensor, "*batch neuron"]:
        """Compute how much of a small, slow change of its field each neuron passes on to its output.

        That is Φ′(r) for `Current(Φ)`, and Φ′(J r + input) for `Rate(Φ)`.

        Args:
            state: The state, of shape `(*batch, V·N)`.
            input: A constant input, which broadcasts to `(*batch, N)`. It matters only if the field passes
                through a nonlinearity, as in the rate form.

        Returns:
            The gains, of shape `(*batch, N)`.

        Examples:
            >>> ht.DenseNetwork(torch.eye(2)).gains([0.0, 1.0])  # 1 − tanh²
            tensor([1.0000, 0.4200])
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
    """Whether a subclass, or an attribute of the object itself, replaces that method of `Network`."""
    return getattr(getattr(net, method), "__func__", None) is not getattr(Network, method)


def cell_equation(net: Network, work: Workload) -> Equation:
    """Return the equation of the network's cell and coupling alone, without anything that its own `forward` adds."""
    coupling = net.operator(work)
    return Equation(net.cell, coupling, _zeros_by_neuron(net._storage))


def _zeros_by_neuron(storage: Tensor) -> Tensor:
    """Return zeros of shape (*batch, N), as a view of a single number."""
    return storage.new_zeros(()).expand(*storage.shape[:-2], storage.shape[-1])


def require_square(shape: torch.Size) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape.numel() == 0:
        raise ValueError(f"weight has shape {tuple(shape)}. Pass square matrices, (*batch, N, N).")


def check_network(net: object) -> None:
    """Check the argument `net`, and bring any pruned weights up to date. Every call that takes a network starts here."""
    if not isinstance(net, Network):
        raise TypeError(f"net is a {type(net).__name__}. Pass a network, such as DenseNetwork(matrix).")
    if is_transformed():
        for name, values in (*net.named_parameters(), *net.named_buffers()):
            _checks.refuse_vmap(f"The network's {name}", values)
    refresh_weights(net)
