"""How a network at a fixed point answers a weak input that oscillates."""

import functools
import math
from collections.abc import Callable

import torch
from jaxtyping import Complex
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._errors import ConvergenceError
from hebbtorch._precision import no_autocast
from hebbtorch._warnings import warn
from hebbtorch.cells.linearization import apply_blocks
from hebbtorch.couplings.base import MOST_DECOMPOSED, SPECTRUM
from hebbtorch.couplings.iterative import gmres
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network, check_network
from hebbtorch.model.states import State, as_input, as_state, batch_of, require_width
from hebbtorch.spectra.jacobian import Jacobian
from hebbtorch.spectra.linearizer import jacobian_at
from hebbtorch.spectra.of_cells import CellJacobian
from hebbtorch.spectra.rightmost import must_iterate

_MOVING = 1e-3  # a rate of change, as a share of the state's size in each τ


@torch.inference_mode(False)  # it takes derivatives
@torch.no_grad()
@no_autocast
def linear_response(
    net: Network,
    state: State | None,
    frequencies: ArrayLike,
    direction: ArrayLike,
    *,
    input: ArrayLike | None = None,
) -> Complex[Tensor, "frequency *batch neuron"]:
    """The complex amplitude of the rates under the weak input `direction` · exp(2πi f t). It carries no gradients.

    Under ε `direction` · cos(2πft), the rates come to differ from their own by ε Re(response · exp(2πi f t)), provided
    that the state is stable. A large low-rank or sparse J is never written out.

    Args:
        net: Any network but a deferred one.
        state: A fixed point, or None for rest. A state that is not at a standstill gets a warning.
        frequencies: Of shape (F,), in cycles for each unit of time.
        direction: The input's weight on each neuron, which broadcasts to (*batch, N).
        input: The constant input under which `state` is a fixed point.

    Returns:
        The amplitudes, (F, *batch, N). They are not finite at a resonance that nothing damps.

    Example:
        >>> ht.linear_response(ht.DenseNetwork([[0.5]], tau=1), None, [0.0], [1.0]).real
        tensor([[2.]])
    """
    check_network(net)
    state = as_state(net, "state", {} if state is None else state)
    cycles = _checks.tensor("frequencies", frequencies, dtype=torch.float64, device="cpu")
    if cycles.ndim != 1 or not len(cycles):
        raise ValueError(f"frequencies has shape {tuple(cycles.shape)}. Pass one or more, as (F,).")
    push = _checks.tensor("direction", direction, dtype=net.dtype, device=net.device)
    require_width(net, push.shape, name="direction")
    drive = as_input(net, input, state)
    batch = _checks.broadcast("direction", push.shape[:-1], batch_of(net, state, drive))
    state, push = state.expand(*batch, -1).clone(), push.expand(*batch, net.neurons).clone()
    jacobian, equation = jacobian_at(net, state, drive), equation_of(net, SPECTRUM)

    held = torch.zeros_like(push) if drive is None else drive.expand_as(push)
    change, forcing = torch.autograd.functional.jvp(
        functools.partial(equation.derivative, 0.0, state), held.clone(), push
    )
    if (change.norm(dim=-1) > _MOVING * state.norm(dim=-1).clamp_min(net.state_size**0.5)).any():
        warn(
            "The state is no fixed point, so this is the response of its Jacobian alone. Take one from find_fixed_points."
        )
    solvers = [_solver(each) for each in jacobian.members()]

    def slope_of_rates(shift: Tensor) -> Tensor:
        found: Tensor = torch.autograd.functional.jvp(equation.rates, state, shift)[1]
        return found

    def at(frequency: float) -> Tensor:
        rows = zip(solvers, forcing.reshape(-1, net.state_size).to(net.dtype.to_complex()), strict=True)
        shift = torch.stack([solve(2j * math.pi * frequency * net.tau, row) for solve, row in rows]).view(
            state.shape
        )
        return _by_parts(slope_of_rates, shift)

    return torch.stack([at(frequency) for frequency in cycles.tolist()])


def _solver(jacobian: Jacobian) -> Callable[[complex, Tensor], Tensor]:
    """For one state, the function that takes s and b to (s − D)⁻¹ b."""
    if isinstance(jacobian, CellJacobian):
        return functools.partial(_by_elimination, jacobian)
    if must_iterate(jacobian):
        return lambda s, b: _iterated(lambda x: s * x - _by_parts(jacobian.apply, x), b)
    matrix = jacobian.matrix()
    return lambda s, b: _solved(s, matrix, b)


def _by_elimination(jacobian: CellJacobian, s: complex, b: Tensor) -> Tensor:
    """As in Newton's step, the cell's variables are eliminated, which leaves (1 − J diag(χ)) u for the field's change u."""
    blocks, coupling, right = jacobian.blocks, jacobian.coupling, b.view(jacobian.variables, -1)
    resolvent = blocks._replace(state=blocks.state.to(b.dtype)).resolvent(s)
    gains = blocks.transfer(resolvent).expand(jacobian.neurons)
    direct = _by_parts(coupling, (blocks.output * apply_blocks(resolvent, right)).sum(-2))
    if coupling.prefers_products:
        try:
            fields = _iterated(lambda u: u - _by_parts(coupling, gains * u), direct)
        except ConvergenceError:
            if coupling.width > MOST_DECOMPOSED / 4:
                raise
            fields = _solved(1, _by_parts(coupling.reduced, gains), direct)
    elif (factors := coupling.factors) is None:
        fields = _solved(1, _by_parts(coupling.reduced, gains), direct)
    else:  # Woodbury's identity
        read = _by_parts(lambda x: factors.mix(factors.project(x)), gains * direct)
        fields = direct + _by_parts(factors.expand, _solved(1, _by_parts(coupling.reduced, gains), read))
    return apply_blocks(resolvent, right + blocks.input * fields).flatten()


def _by_parts(linear: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """A real linear function of complex values."""
    return torch.complex(linear(values.real.contiguous()), linear(values.imag.contiguous()))


def _solved(s: complex, matrix: Tensor, b: Tensor) -> Tensor:
    identity = torch.eye(len(b), dtype=b.dtype, device=b.device)
    return torch.linalg.solve_ex(s * identity - matrix, b[:, None])[0][:, 0]


def _iterated(product: Callable[[Tensor], Tensor], b: Tensor) -> Tensor:
    x = gmres(product, b)
    if not (product(x) - b).norm() <= torch.finfo(b.dtype).eps ** 0.6 * (b.norm() + x.norm()):
        raise ConvergenceError(
            "GMRES did not find the response, as happens if the state is unstable, or very nearly so. Check it with eigenvalues."
        )
    return x
