import numpy as np
import pytest
from matplotlib.figure import Figure

import hebbtorch as ht
from hebbtorch import plots
from scripts.check_rotation_test import with_wave
from tests.helpers import close, network, normal


def test_a_spectrum_has_dots_lines_and_the_stability_line():
    net = network()
    values, boundary = ht.eigenvalues(net, reduced=True), ht.SpectralLaw(net.rule, 0.5).boundary()
    ax = plots.spectrum(values, boundary, ax=Figure().subplots())
    close(np.asarray(ax.collections[0].get_offsets()) @ [1, 1j], values)
    close(ax.lines[0].get_xydata() @ [1, 1j], boundary.outer[0])
    assert (len(ax.lines), ax.lines[-1].get_xdata()[0], ax.get_aspect()) == (3, 1, 1)


def test_overlaps_average_the_members_that_did_not_diverge():
    values = normal(5, 3, 4).requires_grad_()
    values = values.index_fill(1, values.new_tensor([2]).long(), np.nan)
    ax = plots.overlaps(values, range(5), cue=1, ax=Figure().subplots())
    close(np.asarray(ax.lines[-1].get_ydata()), values[:, :2, 1].mean(1))
    with pytest.raises(ValueError, match=r"run\.overlaps, run\.times"):
        plots.overlaps(range(5), values, ax=ax)


def test_a_line_on_a_heat_map_goes_through_unevenly_spaced_cells():
    labels = {"xlabel": "x", "ylabel": "y", "label": "z"}
    ax = plots.heat_map(
        [1, 2, 10], [0, 4], np.ones((2, 3)), line=([1, 6], [2, 8], "line"), ax=Figure().subplots(), **labels
    )
    close(ax.lines[0].get_xydata(), [[0, 0.5], [1.5, 2]])


def test_a_recording_is_drawn_with_its_channels_sorted_by_lead_and_none_dropped():
    x, shuffle = with_wave(0, 20, 200, 600, 60)[0], np.random.default_rng(0).permutation(60)
    found = ht.lagged_spectrum(x[:, shuffle], "auto", rate=10, seed=0)
    image = plots.raster(x[:, shuffle], found, ax=Figure().subplots()).images[0]
    assert np.corrcoef(image.get_array().ravel(), x[:150].T.ravel())[0, 1] > 0.95
    close(np.diff(image.get_extent()[:2]), 15)
    ax = plots.mode(found.modes[0], list(map(str, shuffle)), ax=Figure().subplots())
    assert (len(ax.collections[0].get_offsets()), ax.get_ylabel()) == (60, "channel; 1 in 2 named")
    for draw in (plots.lagged, plots.scan):
        assert draw(found, ax=Figure().subplots()).get_title() == f"lag {found.lag} of 7 scanned, p = 0.005"
