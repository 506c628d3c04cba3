"""How a network at a fixed point answers a weak input that oscillates."""

from __future__ import annotations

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
from hebbtorch.couplings.base import MAX_DENSE_NEURONS, SPECTRUM
from hebbtorch.couplings.iterative import gmres
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network, check_network
from hebbtorch.model.states import State, as_input, as_state, batch_of, require_width
from hebbtorch.spectra.jacobian import Jacobian
from hebbtorch.spectra.linearizer import jacobian_at
from hebbtorch.spectra.of_cells import CellJacobian
from hebbtorch.spectra.rightmost import must_iterate

_MOVING = 1e-3  # a state that changes by more than this share of its size in each τ is no fixed point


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
    """Compute how the rates at a fixed point answer a weak input that oscillates.

    Under the added input ε · direction · cos(2πft), the rates of a stable state come to differ from their steady
    values by ε Re(response · exp(2πift)). A large low-rank or sparse J is never written out. The result carries
    no gradients.

    Args:
        net: Any network but a deferred one.
        state: A fixed point, of shape `(*batch, V·N)`, or None for rest. A state that moves gets a warning.
        frequencies: The frequencies f, of shape `(F,)`, in cycles for each unit of time.
        direction: The input's weight on each neuron, which broadcasts to `(*batch, N)`.
        input: The constant input under which `state` is a fixed point. None is no input.

    Returns:
        The complex amplitudes, of shape `(F, *batch, N)`. Their modulus is the gain, and their angle the phase.
        They are not finite at a resonance that nothing damps.

    Raises:
        ConvergenceError: If GMRES fails on a large sparse J, as it does if the state is unstable or nearly so.

    Examples:
        >>> net = ht.DenseNetwork([[0.5]], tau=1)
        >>> ht.linear_response(net, None, [0.0, 1.0], direction=[1.0]).abs()  # 1/|0.5 + 2πif|
        tensor([[2.0000],
                [0.1587]])
    """
    check_network(net)
    state = as_state(net, "state", {} if state is None else state)
    in_cycles = _checks.tensor("frequencies", frequencies, dtype=torch.float64, device="cpu")
    if in_cycles.ndim != 1 or not len(in_cycles):
        raise ValueError(f"frequencies has shape {tuple(in_cycles.shape)}. Pass one or more, as (F,).")
    weights = _checks.tensor("direction", direction, dtype=net.dtype, device=net.device)
    require_width(net, weights.shape, name="direction")
    drive = as_input(net, input, state)
    batch = _checks.broadcast("direction", weights.shape[:-1], batch_of(net, state, drive))
    state, weights = state.expand(*batch, -1).clone(), weights.expand(*batch, net.neurons).clone()
    jacobian, equation = jacobian_at(net, state, drive), equation_of(net, SPECTRUM)

    steady_input = torch.zeros_like(weights) if drive is None else drive.expand_as(weights)
    change, forcing = torch.autograd.functional.jvp(
        functools.partial(equation.derivative, 0.0, state), steady_input.clone(), weights
    )
    if (change.norm(dim=-1) > _MOVING * state.norm(dim=-1).clamp_min(net.state_size**0.5)).any():
        warn(
            "The state is no fixed point, so this is the response of its Jacobian alone. Take one from find_fixed_points."
        )
    solvers = [_solver(each) for each in jacobian.members()]

    def change_of_rates(shift: Tensor) -> Tensor:
        found: Tensor = torch.autograd.functional.jvp(equation.rates, state, shift)[1]
        return found

    def at(frequency: float) -> Tensor:
        rows = zip(solvers, forcing.reshape(-1, net.state_size).to(net.dtype.to_complex()), strict=True)
        shift = torch.stack([solve(2j * math.pi * frequency * net.tau, row) for solve, row in rows]).view(
            state.shape
        )
        return _on_complex(change_of_rates, shift)

    return torch.stack([at(frequency) for frequency in in_cycles.tolist()])


def _solver(jacobian: Jacobian) -> Callable[[complex, Tensor], Tensor]:
    """Return the function that takes s and b to (s − D)⁻¹ b, for the Jacobian of one state."""
    if isinstance(jacobian, CellJacobian):
        return functools.partial(_by_elimination, jacobian)
    if must_iterate(jacobian):
        return lambda s, b: _solve_by_gmres(lambda x: s * x - _on_complex(jacobian.apply, x), b)
    matrix = jacobian.matrix()
    return lambda s, b: _solve_directly(s, matrix, b)


def _by_elimination(jacobian: CellJacobian, s: complex, b: Tensor) -> Tensor:
    """Solve (s − D) x = b. As in Newton's step, eliminating the cell's variables leaves 1 − J diag(χ) to invert."""
    blocks, coupling, right = jacobian.blocks, jacobian.coupling, b.view(jacobian.variables, -1)
    resolvent = blocks._replace(state=blocks.state.to(b.dtype)).resolvent(s)
    gains = blocks.transfer(resolvent).expand(jacobian.neurons)
    direct = _on_complex(coupling, (blocks.output * apply_blocks(resolvent, right)).sum(-2))
    if coupling.prefers_products:
        try:
            fields = _solve_by_gmres(lambda u: u - _on_complex(coupling, gains * u), direct)
        except ConvergenceError:
            if coupling.width > MAX_DENSE_NEURONS / 4:
                raise
            fields = _solve_directly(1, _on_complex(coupling.reduced, gains), direct)
    elif (factors := coupling.factors) is None:
        fields = _solve_directly(1, _on_complex(coupling.reduced, gains), direct)
    else:  # Woodbury's identity
        read = _on_complex(lambda x: factors.mix(factors.project(x)), gains * direct)
        fields = direct + _on_complex(
            factors.expand, _solve_directly(1, _on_complex(coupling.reduced, gains), read)
        )
    return apply_blocks(resolvent, right + blocks.input * fields).flatten()


def _on_complex(linear: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Apply a real linear function to complex values, by taking their real and imaginary parts apart."""
    return torch.complex(linear(values.real.contiguous()), linear(values.imag.contiguous()))


def _solve_directly(s: complex, matrix: Tensor, b: Tensor) -> Tensor:
    """Solve (s − matrix) x = b."""
    identity = torch.eye(len(b), dtype=b.dtype, device=b.device)
    return torch.linalg.solve_ex(s * identity - matrix, b[:, None])[0][:, 0]


def _solve_by_gmres(product: Callable[[Tensor], Tensor], b: Tensor) -> Tensor:
    x = gmres(product, b)
    if not (product(x) - b).norm() <= torch.finfo(b.dtype).eps ** 0.6 * (b.norm() + x.norm()):
        raise ConvergenceError(
            "GMRES did not find the response, as happens if the state is unstable, or very nearly so. Check it with eigenvalues."
        )
    return x
