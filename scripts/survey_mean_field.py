"""Check the mean field on many random cases: python scripts/survey_mean_field.py [--count 100] [--first 0]

Case k depends on k alone, and every odd one has adapting or filtered cells. Its steady state must converge and obey its equation, with averages taken in another way.
For tanh without noise, the variance must also tend to zero as the spectral law's right edge falls to 1.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import scipy
import torch

import hebbtorch as ht

EDGES = (1.1, 1.03, 1.01, 0.99)
ACTIVATIONS = ("tanh", "tanh", "tanh", ht.Erf(0.4), ht.ErfSigmoid(0.22, 0.3), "sigmoid")


def draw_case(index: int) -> dict:
    rng = np.random.default_rng([2210, index])
    lags = rng.choice([-1, 1]) * rng.choice(np.arange(1, 9), size=rng.integers(1, 5), replace=False)
    weights = rng.normal(size=len(lags)) if rng.random() < 0.5 else np.full(len(lags), rng.choice([-1, 1, 1]))
    return {
        "weights": dict(zip(lags.tolist(), weights / np.linalg.norm(weights), strict=True)),
        "alpha": float(np.exp(rng.uniform(np.log(0.001), np.log(5)))),
        "disorder": rng.uniform(0, 1.5) * (rng.random() < 0.35),
        "noise": 10 ** rng.uniform(-1.5, 0) * (rng.random() < 0.3),
        "activation": ACTIVATIONS[rng.integers(len(ACTIVATIONS))],
        "edge": np.exp(rng.uniform(np.log(0.8), np.log(5))),
    } | draw_cell(index)


def draw_cell(index: int) -> dict:
    rng = np.random.default_rng([2213, index])
    adapts, filters = (
        [(True, False), (False, True), (True, True)][rng.integers(3)] if index % 2 else (False, False)
    )
    return {
        "adapting": (rng.uniform(0.1, 2), 10 ** rng.uniform(0, 1.3)) if adapts else None,
        "filtered": (10 ** rng.uniform(-1, 0.7), int(rng.integers(1, 4))) if filters else None,
    }


def cell_of(case: dict, activation: object) -> ht.cells.Cell:
    cell = ht.cells.Current(activation)
    cell = ht.cells.Adapting(cell, *case["adapting"]) if case["adapting"] else cell
    return (
        ht.cells.Filtered(cell, case["filtered"][0], order=case["filtered"][1]) if case["filtered"] else cell
    )


def impedances(case: dict, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z(s) in closed form: for the field, and for noise, which enters behind the filter."""
    (strength, slowness), (delay, order) = case["adapting"] or (0, 0), case["filtered"] or (0, 1)
    own = 1 + s + strength / (1 + slowness * s)
    return own * (1 + delay * s / order) ** order, own


def rest_of(case: dict, scale: float) -> ht.SpectralLaw:
    """The law at rest for a slope of 1, with J scaled."""
    rule = ht.LagRule({lag: scale * weight for lag, weight in case["weights"].items()})
    law = ht.SpectralLaw(rule, case["alpha"], disorder=scale * case["disorder"])
    return law.through(cell_of(case, "tanh")) if case["adapting"] or case["filtered"] else law


def onset(case: dict) -> float:
    """The scale of J at which rest is lost."""
    plain = 1 / rest_of(case | {"adapting": None, "filtered": None}, 1).right_edge().item()
    if not (case["adapting"] or case["filtered"]):
        return plain
    return scipy.optimize.brentq(
        lambda scale: rest_of(case, scale).right_edge().item() - 1, plain / 2, 4 * plain
    )


def at_edge(case: dict, edge: float) -> ht.MeanField:
    """With J so many times as strong as at the onset. For the plain cell that is its right edge."""
    scale = edge * case["onset"]
    rule = ht.LagRule({lag: scale * weight for lag, weight in case["weights"].items()})
    has_cell = case["adapting"] or case["filtered"]
    neuron = {"cell": cell_of(case, case["activation"])} if has_cell else {"activation": case["activation"]}
    return ht.MeanField(
        rule, case["alpha"], disorder=scale * case["disorder"], noise=case["noise"], tau=1, **neuron
    )


def mismatch(case: dict, theory: ht.MeanField, state) -> float:
    """Of Δ(0) against ∫ (F Ĉ + the noise's spectrum) dω/2π, by plain sums over the currents and over θ."""
    variance, x = state.variance.item(), np.linspace(-7, 7, 401)
    weights = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()

    def rates(currents: np.ndarray) -> np.ndarray:
        return state.gains.activation(torch.from_numpy(np.sqrt(variance) * currents)).numpy()

    def products(angles: np.ndarray) -> list[float]:
        return [weights * rates(x) @ rates(np.cos(a) * x[:, None] + np.sin(a) * x) @ weights for a in angles]

    by_angle = np.polynomial.Chebyshev.interpolate(products, 60, [0, np.pi])
    c = by_angle(np.arccos(np.clip(state.autocovariance.numpy() / variance, -1, 1)))
    level = by_angle(np.arccos(state.plateau.item() / variance))
    spectrum = np.fft.hfft(c - level)[: len(c)] / (2 * len(c) - 2)
    spectrum[1:-1] *= 2
    spectrum[0] += level
    used = np.abs(spectrum) > 1e-8 * np.abs(spectrum).max()
    z = impedances(case, 1j * np.linspace(0, np.pi / state.lags[1].item(), len(c))[used])[0]
    of_noise = scipy.integrate.quad(lambda w: 2 / np.pi / abs(impedances(case, 1j * w)[1]) ** 2, 0, np.inf)[0]
    gain = state.gains.moment(1).item()

    def symbol_at(count: int) -> np.ndarray:
        return theory.rule.symbol(np.linspace(0, 2 * np.pi, count, endpoint=False)).numpy()

    # The average has peaks as narrow as the gap between z and ḡΛ, and only there does it need many angles.
    curve = gain * symbol_at(2**17)
    gap = (
        scipy.spatial.KDTree(curve.view(float).reshape(-1, 2))
        .query(z.view(float).reshape(-1, 2), distance_upper_bound=0.01)[0]
        .min(initial=0.01)
    )
    symbol = symbol_at(2 ** max(17, int(np.log2(200 / gap))))
    strides = np.where(np.abs(z[:, None] - gain * symbol_at(1024)).min(-1) > 0.1, len(symbol) // 4096, 1)
    loaded = [
        np.mean(np.abs(symbol[::k] / (each - gain * symbol[::k])) ** 2)
        for each, k in zip(z, strides, strict=True)
    ]
    return abs(
        (
            (theory.alpha * np.array(loaded) + np.abs(theory.disorder / z) ** 2) @ spectrum[used]
            + theory.noise**2 * of_noise
        )
        / variance
        - 1
    )


def faults(index: int) -> list[str]:
    case, found = draw_case(index), []
    case["onset"] = onset(case)
    theory = at_edge(case, case["edge"])
    state = theory.steady_state()
    if state.variance > 0 and (error := mismatch(case, theory, state)) > (3e-3 if theory.noise else 1e-4):
        found.append(f"the equation is off by {error:.1e}")
    if case["activation"] == "tanh" and not case["noise"]:
        states = [at_edge(case, edge).steady_state() for edge in EDGES]
        for edge, near in zip(EDGES[:-1], states, strict=False):
            # To first order the variance is edge − 1.
            if not (1 < near.variance / (edge - 1) < 1 + 3 * (edge - 1) and near.max_exponent > 0):
                found.append(f"at edge {edge} it is {near}")
        decay = rest_of(case, EDGES[-1] * case["onset"]).right_edge() - 1
        if states[-1].variance != 0 or abs(states[-1].max_exponent - decay) > 1e-7:
            found.append(f"below the onset it is {states[-1]}")
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    options, passed = parser.parse_args(), 0
    warnings.simplefilter("error", RuntimeWarning)
    for index in range(options.first, options.first + options.count):
        began = time.perf_counter()
        try:
            found = faults(index)
        except (ht.ConvergenceError, RuntimeWarning) as error:
            found = [str(error)]
        passed += not found
        verdict = "FAIL: " + "; ".join(found) if found else "ok"
        print(
            f"{index:4} {time.perf_counter() - began:5.1f} s  {verdict}  {draw_case(index)}",
            flush=True,
        )
    print(f"{passed} of {options.count} cases pass")
    return int(passed < options.count)


if __name__ == "__main__":
    sys.exit(main())
