"""Check the theory on many random laws: python scripts/survey_laws.py [--count 300] [--first 0]

Law k depends on k alone. Every odd one has two to four populations. Each must solve without failure and pass five
checks, which set the tracer, the pointwise solver and sampled matrices against each other.
"""

import argparse
import itertools
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.path import Path

import hebbtorch as ht

MASS_TOLERANCE = 0.02  # of the continuous part; the quadrature here is coarse
HAIR = 5e-4  # of the spectral radius: a band this thin
SCATTER = 0.05  # of the spectral radius; 98% of sampled eigenvalues must be this near the spectrum
NEURONS = 600  # of a first sample, where J has full rank


def draw_law(index: int) -> tuple[torch.nn.Module, float, float]:
    rng = np.random.default_rng([2208, index])
    alpha = float(np.exp(rng.uniform(np.log(0.01), np.log(5))))
    variance = 0.0 if rng.random() < 0.4 else rng.uniform(0, 4)
    if rng.random() < 0.2:
        lags = rng.choice(np.arange(-8, 9), size=rng.integers(2, 6), replace=False)
        return ht.LagRule({int(lag): rng.normal() for lag in lags}), alpha, variance
    c = 0.0 if rng.random() < 0.2 else rng.uniform(-2, 2)  # c = 0 pinches the curves at the origin
    gamma = rng.choice([-1, 1]) * rng.uniform(0.1, 2)
    return ht.DeepHebbianRule(c, gamma, int(rng.integers(1, 9))), alpha, variance


def draw_additions(index: int, rule: torch.nn.Module, alpha: float) -> dict[str, float]:
    """In a third of the cases: disorder, a shift, or both, of about the size that dilution gives."""
    rng, strength = np.random.default_rng([2209, index]), rule.terms()[1].norm().item()
    disorder = strength * np.sqrt(alpha) * 10 ** rng.uniform(-1, 0.7)
    shift = strength * max(alpha, 0.1) * rng.uniform(-1, 1)
    kinds = [{"disorder": disorder}, {"shift": shift}, {"disorder": disorder, "shift": shift}]
    return kinds[rng.integers(3)] if index % 3 == 2 else {}


def draw_populations(index: int, rule: torch.nn.Module, alpha: float) -> ht.Populations:
    """With zeros among the couplings, and senders of either sign, whose effects may cancel exactly."""
    rng, strength = np.random.default_rng([2211, index]), rule.terms()[1].norm().item()
    count = int(rng.integers(2, 5))
    shares = rng.multinomial(20 - 2 * count, np.ones(count) / count) + 2

    def some(values: np.ndarray, *chances: float) -> np.ndarray:
        return values * (rng.random(values.shape) < rng.choice(chances))

    def scales(least: float) -> np.ndarray:
        values = (
            rng.uniform(least, 1.5, count) if rng.random() < 0.6 else rng.choice([1.0, np.sign(least)], count)
        )
        return np.append(1, some(values[1:], 0.5, 1))

    table = (count, count)
    return ht.Populations(
        {f"type {k}": share / 20 for k, share in enumerate(shares)},
        receives=scales(0.2),
        sends=scales(-1.5),
        disorder=some(strength * max(alpha, 0.1) ** 0.5 * 10 ** rng.uniform(-1, 0.5, table), 0, 0.5, 1, 1),
        mean=some(strength * count * rng.normal(size=table) * 10 ** rng.uniform(-0.3, 0.5), 0, 0.7, 1, 1),
    )


def draw(index: int) -> ht.SpectralLaw:
    rule, alpha, variance = draw_law(index)
    if index % 2 == 0:
        gains = ht.GaussianCurrents(variance) if variance else None
        return ht.SpectralLaw(rule, alpha, gains, **draw_additions(index, rule, alpha))
    groups, rng = draw_populations(index, rule, alpha), np.random.default_rng([2212, index])
    gains = [
        ht.GaussianCurrents(variance * rng.random()) if rng.random() < 0.4 else rng.uniform(0.3, 1.5)
        for _ in groups.names
    ]
    options = {"gains": gains if variance else None, "populations": groups}
    if index % 3 == 2:
        keep = rng.uniform(0.2, 0.9)
        return ht.SpectralLaw.diluted(rule, alpha, keep, self_couplings=False, neurons=NEURONS, **options)
    return ht.SpectralLaw(rule, alpha, **options)


def enclosed(curves: list[np.ndarray], w: np.ndarray) -> np.ndarray:
    points = np.stack([w.real, w.imag], -1)
    return (
        sum(Path(np.stack([c.real, c.imag], -1)).contains_points(points).astype(int) for c in curves) % 2 == 1
    )


def distance(curves: list[np.ndarray], w: np.ndarray) -> np.ndarray:
    start, step = np.concatenate([c[:-1] for c in curves]), np.concatenate([np.diff(c) for c in curves])
    along = ((w[:, None] - start) * step.conj()).real / np.maximum(np.abs(step) ** 2, 1e-300)
    return np.abs(start + along.clip(0, 1) * step - w[:, None]).min(-1)


def gauss(ends: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights between successive `ends`, bunched to cope with square-root singularities there."""
    t, weight = np.polynomial.legendre.leggauss(order)
    half = np.diff(ends)[:, None] / 2
    nodes = ends[:-1, None] + half * (1 + np.sin(np.pi * t / 2))
    return nodes.ravel(), (half * weight * np.pi / 2 * np.cos(np.pi * t / 2)).ravel()


def chords(curves: list[np.ndarray], ladder: np.ndarray, order: int) -> np.ndarray:
    """Rows (x, dx, low, high, slope): vertical chords through the upper half of the spectrum."""
    turning = np.concatenate(
        [c.real[:-1][np.diff(c.real) * np.roll(np.diff(c.real), 1) <= 0] for c in curves]
    )
    breaks = np.unique(np.concatenate([-ladder, ladder, np.round(turning / ladder[-1], 6) * ladder[-1]]))
    start, step = np.concatenate([c[:-1] for c in curves]), np.concatenate([np.diff(c) for c in curves])
    rows = []
    for x, dx in zip(*gauss(breaks, order), strict=True):
        hit = (start.real < x) != ((start + step).real < x)
        slopes = step[hit].imag / step[hit].real
        heights = start[hit].imag + slopes * (x - start[hit].real)
        for lower, upper in np.argsort(heights).reshape(-1, 2):
            floor = ladder[0] if abs(x) < ladder[0] else 0
            if heights[upper] > floor:
                rows.append(
                    (x, dx, max(heights[lower], floor), heights[upper], (slopes[lower] + slopes[upper]) / 2)
                )
    return np.array(rows)


class Centred(NamedTuple):
    """A law as seen from its atom."""

    law: ht.SpectralLaw
    centre: float
    atom: float

    def density(self, w: np.ndarray) -> np.ndarray:
        return self.law.density(w + self.centre).numpy()

    def green(self, w: np.ndarray) -> np.ndarray:
        return self.law.green(w + self.centre).numpy()


def outer_mass(law: Centred, curves: list[np.ndarray], ladder: np.ndarray, order: int) -> tuple[float, float]:
    """The mass outside the square of half-width `ladder[0]`, and the least density met on the way."""
    x, dx, low, high, slope = chords(curves, ladder, order).T
    hair = (high - low < HAIR * ladder[-1] * np.hypot(1, slope)) & (low > 0) & (low != ladder[0])
    points, weights = [np.zeros(0)], [np.zeros(0)]
    for k in np.flatnonzero(~hair):
        rungs = ladder[(ladder > max(low[k], abs(x[k]))) & (ladder < high[k])]
        y, dy = gauss(np.concatenate([[low[k]], rungs, [high[k]]]), order)
        points.append(x[k] + 1j * y)
        weights.append(dx[k] * dy)
    density = law.density(np.concatenate(points))
    # A polygon cannot place nodes in a hair, but G jumps across one by 2π times its mass for each unit of length.
    middle, tangent = (x + 0.5j * (low + high))[hair], 1 + 1j * slope[hair]

    def jump(reach: float) -> np.ndarray:
        sides = middle + np.array([[1j], [-1j]]) * reach * ladder[-1] * tangent / np.abs(tangent)
        above, below = law.green(sides) - law.atom / sides
        return above - below

    # Where the atom has opened into a cloud, its smooth part of G is taken off by extrapolation.
    jumps = (
        2 * jump(HAIR) - jump(2 * HAIR)
        if law.law.disorder or law.law.shift or law.law.populations
        else jump(HAIR)
    )
    hairs = -(jumps * tangent).imag @ dx[hair] / (2 * np.pi)
    return 2 * (density @ np.concatenate(weights) + hairs), density.min(initial=0)


def mass_in_square(law: Centred, half: float) -> float:
    t, dt = gauss(np.array([-1.0, -0.1, 0.0, 0.1, 1.0]), 12)
    w = half * (1 + 1j * t) * 1j ** np.arange(4)[:, None]
    return float((law.green(w) * 1j ** np.arange(4)[:, None] * half * dt).sum().real / (2 * np.pi))


def sample(law: ht.SpectralLaw, seed: int, scale: int = 1) -> np.ndarray:
    """The eigenvalues of a network, `scale` times as large as the first that is tried."""
    groups, is_full = law.populations, law.disorder or law.shift or law.populations
    neurons = scale * (NEURONS if is_full else round(NEURONS / 2 / min(law.alpha, 1)))
    currents = np.random.default_rng(seed).standard_normal(neurons)
    net = ht.HebbianNetwork.random(law.rule, neurons, law.alpha, seed=seed, dtype=torch.float64)
    if not is_full:
        return ht.eigenvalues(
            net, currents * (law.gains.variance.item() ** 0.5 if law.gains else 0), reduced=True
        ).numpy()

    def gains(own: object, currents: np.ndarray) -> np.ndarray:
        if isinstance(own, ht.GaussianCurrents):
            return np.cosh(own.variance.item() ** 0.5 * currents) ** -2
        return np.full_like(currents, 1 if own is None else own.item())

    if isinstance(law.gains, list):
        blocks = zip(law.gains, groups.slices(neurons).values(), strict=True)
        columns = np.concatenate([gains(own, currents[block]) for own, block in blocks])
    else:
        columns = gains(law.gains, currents)
    dilution = law.dilution._asdict() if law.dilution else {}
    weight = (
        net.to_dense(disorder=law.disorder, populations=groups, seed=seed, **dilution).weight.detach().numpy()
    )
    return np.linalg.eigvals((weight + law.shift * np.eye(neurons)) * columns)


def faults(index: int) -> list[str]:
    """What is wrong with law `index`; nothing, if it passes."""
    law = draw(index)
    alpha, variance, outliers = law.alpha, draw_law(index)[2], law.outliers().numpy()
    # A shift alone moves the atom, and with equal gains all else too.
    pivot = 0 if law.disorder or variance else law.shift
    moved = max(0, 1 - alpha) * bool(pivot)
    boundary, radius, edge = law.boundary(), law.spectral_radius().item(), law.right_edge().item()
    curves = [curve.numpy() for curve in boundary.outer + boundary.voids]
    outline = np.concatenate([*curves, [pivot] * bool(moved)])
    whole, bulk = np.append(outline, outliers), np.abs(outline).max()
    found = []
    # Eigenvalues at zero lie on no curve, and near the origin, moved or not, the curves are drawn straight to it.
    at_origin = any(
        abs(edge - centre) < boundary.resolution and whole.real.max() <= centre + 1e-12
        for centre in (0, law.shift)
    )
    on_curve = at_origin or -1e-6 < (edge - whole.real.max()) / radius < 1e-3
    if not on_curve or abs(np.abs(whole).max() - radius) > 1e-3 * radius:
        found.append("the edge or the radius is off the curves")
    radius = bulk

    rng = np.random.default_rng(index)
    eigenvalues = sample(law, index)
    nearby = rng.choice(outline, 200) + radius * 10 ** rng.uniform(-3, -1, 200) * np.exp(
        2j * np.pi * rng.random(200)
    )
    anywhere = radius * (rng.uniform(-1, 1, 200) + 1j * rng.uniform(-1, 1, 200))
    probes = np.concatenate([eigenvalues[::2], nearby, anywhere])
    probes = probes[
        (distance(curves, probes) > 3e-4 * radius)
        & (np.minimum(np.abs(probes), np.abs(probes - law.shift)) > 2 * boundary.resolution)
    ]
    if wrong := int((law.contains(probes).numpy() != enclosed(curves, probes)).sum()):
        found.append(f"contains and the curves differ at {wrong} of {len(probes)} points")

    core = 0.01 * radius
    # The density can be singular at the origin, so the mass next to it comes from G, less the atom.
    if law.shift and variance:  # the atom is then spread along the real axis, in what may be a hair
        pivot, core = law.shift / 2, core + abs(law.shift) / 2
    centred = Centred(law, pivot, atom := law.zero_fraction().item() + moved)
    central = mass_in_square(centred, core) - mass_in_square(centred, 1e-7 * radius)
    ladder = np.geomspace(core, 1.01 * max(core, np.abs(outline - pivot).max()), 6)
    for order in (3, 7, 20):  # a finer rule only where the coarser one does not resolve the bands
        mass, least = outer_mass(centred, [curve - pivot for curve in curves], ladder, order)
        mass += central
        if not least >= 0:
            found.append(f"the density falls to {least:g}")
        if abs(mass + atom - 1) < MASS_TOLERANCE * (1 - atom):
            break
    else:
        found.append(f"the mass is {mass:.5f} and the atom {atom:.5f}")

    def gaps(values: np.ndarray) -> np.ndarray:
        """From the bulk and its atom, as a share of the radius."""
        has_atom = edge == 0 or moved or (law.populations and atom)
        gap = np.minimum(
            distance(curves, values), np.abs(values - law.shift * bool(moved)) if has_atom else np.inf
        )
        return np.where(enclosed(curves, values), 0, gap / radius)

    def strays(values: np.ndarray, outliers: np.ndarray) -> list[str]:
        """Each clear outlier has an eigenvalue near it, and each eigenvalue far from the bulk has an outlier."""
        apart = np.abs(values[:, None] - outliers) / np.maximum(np.abs(outliers), radius)
        gap = np.where(apart.min(1, initial=1) < 3 * SCATTER, 0, gaps(values))
        counts = {
            "% of the sampled eigenvalues are off the spectrum": round(100 * (gap > SCATTER).mean())
            * ((gap > SCATTER).mean() > 0.02),
            " sampled outliers are not in the law": (gap > 5 * SCATTER).sum() * bool(law.populations),
            " of the law's outliers are not in the sample": (apart.min(0) > 3 * SCATTER).sum(),
        }
        return [f"{count}{words}" for words, count in counts.items() if count]

    # Scatter shrinks with the size of the network, and a wrong boundary would not.
    if strays(eigenvalues, outliers):
        if law.dilution:  # its disorder depends on N
            law.neurons *= 4
            boundary, outliers = law.boundary(), law.outliers().numpy()
            curves = [curve.numpy() for curve in boundary.outer + boundary.voids]
        found += strays(sample(law, index, 4), outliers)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    passed = 0
    for index in itertools.islice(itertools.count(options.first), options.count):
        began = time.perf_counter()
        try:
            found = faults(index)
        except (ht.ConvergenceError, RuntimeWarning) as error:
            found = [str(error)]
        passed += not found
        verdict = "FAIL: " + "; ".join(found) if found else "ok"
        seconds = time.perf_counter() - began
        print(f"{index:4} {seconds:5.1f} s  {verdict}  {draw(index)}", flush=True)
    print(f"{passed} of {options.count} laws pass")
    return int(passed < options.count)


if __name__ == "__main__":
    sys.exit(main())
