"""The two cells with one variable: a leaky current before the activation, or a leaky rate after it."""

from torch import Tensor, nn

from hebbtorch._checks import ArrayLike
from hebbtorch._defaults import DefaultInteger
from hebbtorch.cells.activations import Activation, look_up, name_of
from hebbtorch.cells.base import Cell, cast
from hebbtorch.cells.parameters import Parameter, describe, hold_parameter

_ONE, _ZERO = DefaultInteger(1), DefaultInteger(0)


class Leaky(Cell):
    """What `Current` and `Rate` share. `form` is the name by which a network's `form=` asks for each."""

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

    # A parameter that was not passed is a plain number, and costs no operation. A tensor always acts, since it may be trained.

    def _activate(self, currents: Tensor) -> Tensor:
        gain, bias = self.gain, self.bias
        scaled = currents if type(gain) is float and gain == 1 else cast(gain * currents, currents)
        return self.activation(scaled if type(bias) is float and bias == 0 else cast(scaled + bias, currents))

    def _relax(self, variable: Tensor, target: Tensor) -> Tensor:
        timescale = self.timescale
        return (
            target - variable
            if type(timescale) is float and timescale == 1
            else (target - variable) / timescale
        )

    def extra_repr(self) -> str:
        activation = [] if isinstance(self.activation, nn.Module) else [repr(name_of(self.activation))]
        return ", ".join([*activation, *describe(self, "timescale", "gain", "bias")])


class Current(Leaky):
    """timescale · dr/dt = −r + field, with the rate Φ(gain · r + bias). Its variable is "current".

    Args:
        activation: Φ: a name such as "tanh" or "relu", or an elementwise torch function.
        timescale: In units of τ. Like `gain` and `bias`, it is a number or a tensor that broadcasts to (*batch, N).
            Those that you pass are parameters, frozen until `.requires_grad_()`.
    """

    form = "current"

    def rate(self, current: Tensor) -> Tensor:
        return self._activate(current)

    def forward(self, field: Tensor, current: Tensor) -> Tensor:
        return self._relax(current, field)


class Rate(Leaky):
    """timescale · dr/dt = −r + Φ(gain · field + bias). Its variable is "rate". The arguments are those of `Current`."""

    form = "rate"

    def rate(self, rate: Tensor) -> Tensor:
        return rate

    def forward(self, field: Tensor, rate: Tensor) -> Tensor:
        return self._relax(rate, self._activate(field))

    def cue(self, currents: Tensor) -> Tensor:
        return self._activate(currents)


FORMS: dict[str, type[Leaky]] = {kind.form: kind for kind in (Current, Rate)}


def is_plain(cell: Cell) -> bool:
    """Whether `activation=` and `form=` could have given this cell, so that nothing but Φ sets it apart."""
    return (
        isinstance(cell, Leaky)
        and type(cell) in FORMS.values()
        and not any(isinstance(each, Tensor) for each in (cell.timescale, cell.gain, cell.bias))
        and (cell.timescale, cell.gain, cell.bias) == (1, 1, 0)
        and not vars(cell).keys() & {"rate", "output", "forward"}
    )
