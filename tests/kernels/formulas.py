"""Every job of the kernels against its formula in NumPy. Other processes run this too, as other processors."""

import numpy as np
import torch

from hebbtorch.kernels import layout
from hebbtorch.kernels.packed import Job, pack


def check_jobs(signs, nets, count, neurons, vectors):
    """Returns all results, for callers that compare them."""
    rng, total = np.random.default_rng(neurons), nets * vectors

    def draw(*shape):
        return rng.standard_normal(shape).astype(np.float32)

    patterns = np.sign(draw(nets, count, neurons)) if signs else draw(nets, count, neurons)
    packed = pack(torch.from_numpy(patterns))
    assert packed.signs == (signs and layout.HAS_SHUFFLE)
    rows = rng.permutation(total).reshape(nets, vectors)
    xi = patterns.astype(float)[np.argsort(rows.ravel()) // vectors]
    coefficients, cue, given = (
        draw(total, count + 1) / np.float32(count**0.5),
        draw(total, neurons),
        draw(total, neurons),
    )
    x = np.einsum("vp,vpn->vn", coefficients[:, :count], xi)
    r = x + coefficients[:, count:] * cue + given

    def project(values):
        return np.einsum("vn,vpn->vp", values, xi) / neurons

    results = []
    for kind, overlaps, written in (
        (layout.EXPAND, None, x),
        (layout.PROJECT, project(given), None),
        (layout.RESPOND, project(np.tanh(r)), np.cosh(r) ** -2),
        (layout.JVP, project(given * x), None),
    ):
        job, fenced = Job(packed, kind, torch.from_numpy(rows)), torch.full((total + 2, neurons), 7.0)
        job.hold("cue", torch.from_numpy(cue), total, neurons)
        found = job(
            torch.from_numpy(coefficients), torch.from_numpy(given), None if written is None else fenced[1:-1]
        )
        assert (fenced[[0, -1]] == 7).all()
        for actual, expected in ((found, overlaps), (fenced[1:-1], written)):
            if expected is not None:
                np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-5)
                results.append(actual)
    return results


def products_error(nets, count, neurons, vectors):
    rng = np.random.default_rng(neurons)
    patterns, gains = (
        np.sign(rng.standard_normal((nets, count, neurons))),
        rng.random((nets, vectors, neurons)),
    )
    first, second = rng.integers(count, size=(2, 37))
    pairs = pack(torch.from_numpy(patterns).float()).products(*map(torch.from_numpy, (first, second)))
    job = Job(pairs, layout.PROJECT, torch.arange(nets * vectors).view(nets, -1))
    found = job(given=torch.from_numpy(gains).float().flatten(0, 1)).view(nets, vectors, -1).numpy()
    return np.abs(found - gains @ (patterns[:, first] * patterns[:, second]).mT / neurons).max()
