"""A sparse network of excitatory and inhibitory cells replays a sequence, with every synapse of its sender's sign."""

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.model.readout import Readout

PANELS, PATTERNS = (1, 3), 0
RULE, LENGTH, INPUTS = ht.LagRule({1: 2}), 12, 500  # patterns in the sequence, and synapses onto each neuron
GROUPS = ht.Populations({"E": 0.8, "I": 0.2}, mean=[[6, -30], [6, -24]], receives=[1, 0], sends=[1, 0])
ACTIVATION = ht.ErfSigmoid(0.22, 0.1)
_FIRST_INHIBITION = 0.4  # the rate at which the inhibitory cells start
_MAX_DECOMPOSED = 2000


def _network(config: Config, neurons: int, *, dale: bool = True) -> ht.SparseNetwork:
    shape = {"neurons": neurons, "alpha": None, "num_patterns": LENGTH, "cyclic": False}
    full = build.hebbian(config, rule=RULE, cell=ht.cells.Rate(ACTIVATION), distribution="gaussian", **shape)
    return full.to_sparse(min(1, INPUTS / neurons), populations=GROUPS, dale=dale, seed=config.seed)


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    neurons = config.network.neurons
    net, blocks = _network(config, neurons), GROUPS.slices(neurons)
    assert net.patterns is not None
    start = ACTIVATION(net.patterns[:, 0])
    start[:, blocks["I"]] = _FIRST_INHIBITION
    readout = Readout(net.patterns[..., blocks["E"]], None, decorrelate=False)
    among_excitatory = {"correlations": lambda _, rates: readout.correlations(rates[..., blocks["E"]])}
    replay = simulate(
        config, net, duration, start, save_every=net.tau / 10, record=["population_rates", among_excitatory]
    )

    correlations, rates = replay.correlations.mean(1), replay.population_rates.mean(1)
    heights, peaks = correlations.max(0)
    report.measure(
        in_order=(peaks.diff() > 0).all(),
        last_peak_in_tau=replay.times[peaks[-1]] / net.tau,
        lowest_peak=heights[1:].min(),
        highest_peak=heights[1:].max(),
        dropped_fraction=1 - net.synapses / _network(config, neurons, dale=False).synapses,
    )
    by_name = dict(zip(GROUPS.names, rates.unbind(-1), strict=True))
    report.measure(**{f"mean_rate_{name}": values[: peaks[-1] + 1] for name, values in by_name.items()})

    # All eigenvalues of the large network would take hours, so these are of a smaller one with as many inputs.
    smaller = min(neurons, _MAX_DECOMPOSED)
    eigenvalues = ht.eigenvalues(_network(config, smaller))
    report.keep(
        times=replay.times, correlations=correlations, population_rates=rates, eigenvalues=eigenvalues
    )

    title = f"Replay, N = {neurons:,}"
    sheet.panel().plot(
        plots.overlaps, correlations, replay.times, cue=None, ylabel="correlation among E cells", title=title
    )
    sheet.panel().plot(
        plots.curves,
        replay.times,
        by_name,
        xlabel="time (s)",
        ylabel="mean rate",
        title="The two populations",
    )
    sheet.panel().plot(plots.spectrum, eigenvalues, title=f"Eigenvalues of J, N = {smaller:,}")
