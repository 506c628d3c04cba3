"""The spectral radius of one matrix, for scaling it."""

import numpy as np
import scipy
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch._errors import ConvergenceError
from hebbtorch._threads import serial_blas
from hebbtorch.spectra.arnoldi import SPARE
from hebbtorch.spectra.components import Components

_MAX_DECOMPOSED = 2000


def spectral_radius(weight: Float[Tensor, "neuron neuron"]) -> float:
    """Find the largest modulus among the eigenvalues of a dense or COO matrix, in float64.

    It is exactly 0 if the connections form no loop.
    """
    entries = weight.detach().cpu().double().to_sparse().coalesce()
    components = Components(
        scipy.sparse.csr_array((entries.values().numpy(), entries.indices().numpy()), entries.shape)
    )
    small = (torch.linalg.eigvals(each) for each in components.blocks(entries.values(), _MAX_DECOMPOSED))
    radii = [float(values.abs().max()) for values in small]
    for chosen in components.members_of_larger(_MAX_DECOMPOSED):
        block, start = components.matrix[chosen][:, chosen], np.sin(np.arange(1, len(chosen) + 1) ** 2.0)
        try:
            with serial_blas():
                values = scipy.sparse.linalg.eigs(block, SPARE, v0=start, ncv=80, tol=1e-10, maxiter=300)[0]
        except scipy.sparse.linalg.ArpackError as error:
            raise ConvergenceError(
                "Arnoldi's method did not find the spectral radius. Scale the weights by a number."
            ) from error
        radii.append(float(np.abs(values).max()))
    return max(radii)
