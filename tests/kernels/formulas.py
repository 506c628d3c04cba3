"""Check each compiled product against its formula in NumPy. Subprocesses run this as other processors."""

import numpy as np
import torch

from hebbtorch.kernels.packed import Packed, PackedSigns, multiply

SIZES = [
    (1, 1, 1, 1),
    (1, 3, 127, 2),
    (3, 17, 257, 1),
    (2, 41, 2053, 7),
    (1, 263, 1099, 13),
    (5, 32, 6144, 3),
]


def check_products(kind, nets, count, neurons, vectors):
    """For "signs", "float32" or "float64". Returns all results, for callers that compare them."""
    rng, dtype = np.random.default_rng(neurons), torch.float64 if kind == "float64" else torch.float32

    def draw(*shape):
        return torch.from_numpy(rng.standard_normal(shape)).to(dtype)

    patterns = draw(nets, count, neurons).sign() if kind == "signs" else draw(nets, count, neurons)
    packed, xi = (PackedSigns if kind == "signs" else Packed)(patterns), patterns.double().numpy()
    coefficients, given = draw(nets, vectors, count) / count**0.5, draw(nets, vectors, neurons)
    expanded, rates = coefficients.double().numpy() @ xi, given.double().numpy()
    pairs = [
        (multiply(packed.operator(), coefficients, None, None, neurons), expanded),
        (multiply(None, None, given, packed, neurons), rates @ xi.mT / neurons),
        (
            multiply(packed.operator(), coefficients, given[:, :1], packed, neurons),
            expanded * rates[:, :1] @ xi.mT / neurons,
        ),
    ]
    if kind == "signs":
        first, second = rng.integers(count, size=(2, 37))
        products = packed.pairs(torch.from_numpy(first), torch.from_numpy(second))
        pairs.append(
            (
                multiply(None, None, given, products, neurons),
                rates @ (xi[:, first] * xi[:, second]).mT / neurons,
            )
        )
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 if kind == "float64" else 1e-5)
    return [found for found, _ in pairs]
