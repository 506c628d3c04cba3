"""The two cells with one variable: a leaky current before the activation, or a leaky rate after it."""

from __future__ import annotations

from torch import Tensor, nn

from hebbtorch._checks import ArrayLike
from hebbtorch._defaults import DefaultInteger
from hebbtorch.cells.activations import Activation, look_up, name_of
from hebbtorch.cells.base import Cell, cast
from hebbtorch.cells.parameters import Parameter, describe, hold_parameter

_ONE, _ZERO = DefaultInteger(1), DefaultInteger(0)


class Leaky(Cell):
    """The base of `Current` and `Rate`. `form` is the variable's name, and the value of `form=` that selects the class."""

    form: str
    timescale: Parameter
    gain: Parameter
    bias: Parameter

    def __init__(
        self,
        activation: str | Activation = "tanh",
        *,
        timescale: ArrayLike = _ONE,
        gain: ArrayLike = _ONE,
        bias: ArrayLike = _ZERO,
    ) -> None:
        super().__init__()
        self.variables = {self.form: 0.0}
        self.activation = look_up(activation)
        hold_parameter(self, "timescale", timescale, positive=True)
        hold_parameter(self, "gain", gain)
        hold_parameter(self, "bias", bias)

    # A parameter left at its default is a float, and its operation is skipped. A tensor is applied even if it
    # has the default's value, since it may be trained.

    def _activate(self, currents: Tensor) -> Tensor:
        gain, bias = self.gain, self.bias
        scaled = currents if type(gain) is float and gain == 1 else cast(gain * currents, currents)
        shifted = scaled if type(bias) is float and bias == 0 else cast(scaled + bias, currents)
        return self.activation(shifted)

    def _relax(self, variable: Tensor, target: Tensor) -> Tensor:
        timescale = self.timescale
        if type(timescale) is float and timescale == 1:
            return target - variable
        return (target - variable) / timescale

    def extra_repr(self) -> str:
        activation = [] if isinstance(self.activation, nn.Module) else [repr(name_of(self.activation))]
        return ", ".join([*activation, *describe(self, "timescale", "gain", "bias")])


class Current(Leaky):
    """A leaky current that passes through an activation. This is the default cell of every network.

        timescale · dr/dt = −r + field,    rate = Φ(gain · r + bias)

    Time is in units of τ, and the one variable is `"current"`. Each of `timescale`, `gain` and `bias` is a
    number, or a tensor that broadcasts to `(*batch, N)`. Those that you pass become parameters, which are frozen
    until `.requires_grad_()`. Those left out stay fixed. A `Current` or `Rate` that is passed none of the three
    is called a plain cell.

    Args:
        activation: Φ, as a name such as `"tanh"` or `"relu"`, or as an elementwise torch function.
        timescale: The time constant, in units of τ and above 0.
        gain: The factor on the current, inside Φ.
        bias: What is added to the current, inside Φ.

    Examples:
        >>> cell = ht.cells.Current("relu", timescale=[1.0, 2.0])
        >>> net = ht.DenseNetwork(torch.zeros(2, 2), tau=1, cell=cell)
        >>> net(0, torch.ones(2))  # the second neuron decays half as fast
        tensor([-1.0000, -0.5000])
    """

    form = "current"

    def rate(self, current: Tensor) -> Tensor:
        """Compute the firing rate, Φ(gain · current + bias).

        Args:
            current: The cell's variable, of shape `(*batch, N)`.

        Returns:
            The rates, in the same shape.
        """
        return self._activate(current)

    def forward(self, field: Tensor, current: Tensor) -> Tensor:
        """Compute τ times the current's rate of change, (field − current)/timescale.

        Args:
            field: J · rate + input, of shape `(*batch, N)`.
            current: The cell's variable, in the same shape.

        Returns:
            The derivative, in the same shape.
        """
        return self._relax(current, field)


class Rate(Leaky):
    """A leaky rate that follows the activation of its field. `form="rate"` is short for this cell.

        timescale · dr/dt = −r + Φ(gain · field + bias)

    Time is in units of τ, and the one variable is `"rate"`. So a state holds rates, and the start for a pattern
    is Φ(pattern). Each of `timescale`, `gain` and `bias` is a number, or a tensor that broadcasts to
    `(*batch, N)`. Those that you pass become parameters, which are frozen until `.requires_grad_()`. Those left
    out stay fixed.

    Args:
        activation: Φ, as a name such as `"tanh"` or `"relu"`, or as an elementwise torch function.
        timescale: The time constant, in units of τ and above 0.
        gain: The factor on the field, inside Φ.
        bias: What is added to the field, inside Φ.

    Examples:
        >>> net = ht.DenseNetwork([[0.5]], cell=ht.cells.Rate("relu", bias=1.0))
        >>> ht.find_fixed_points(net, [[0.0]]).states  # r = 0.5 r + 1
        tensor([[2.]])
    """

    form = "rate"

    def rate(self, rate: Tensor) -> Tensor:
        """Return the firing rate, which is the cell's variable itself.

        Args:
            rate: The cell's variable, of shape `(*batch, N)`.

        Returns:
            The same tensor.
        """
        return rate

    def forward(self, field: Tensor, rate: Tensor) -> Tensor:
        """Compute τ times the rate's derivative, (Φ(gain · field + bias) − rate)/timescale.

        Args:
            field: J · rate + input, of shape `(*batch, N)`.
            rate: The cell's variable, in the same shape.

        Returns:
            The derivative, in the same shape.
        """
        return self._relax(rate, self._activate(field))

    def cue(self, currents: Tensor) -> Tensor:
        """Turn currents, such as a pattern, into the rates to start from: Φ(gain · currents + bias).

        Args:
            currents: A current for each neuron, of shape `(*batch, N)`.

        Returns:
            The rates, in the same shape.
        """
        return self._activate(currents)


FORMS: dict[str, type[Leaky]] = {kind.form: kind for kind in (Current, Rate)}


def is_plain(cell: Cell) -> bool:
    """Whether this is a `Current` or `Rate` with nothing set but Φ, as `activation=` and `form=` would give."""
    return (
        isinstance(cell, Leaky)
        and type(cell) in FORMS.values()
        and not any(isinstance(each, Tensor) for each in (cell.timescale, cell.gain, cell.bias))
        and (cell.timescale, cell.gain, cell.bias) == (1, 1, 0)
        and not vars(cell).keys() & {"rate", "output", "forward"}
    )
