import dataclasses
import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import bpi_torch as bpi

SQUARE = np.random.default_rng(0).uniform(size=(1200, 2))
CHAIN = np.random.default_rng(1).normal(size=(4, 600)).cumsum(0)
AWKWARD = [r"$\broken{$", "_hidden", "red\x1b[31m", "x" * 99 + "end"]


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), format="svg")  # mathtext fails only when it is drawn


def band_ends(collection):
    heights = collection.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_against_k_draws_the_default_methods_curve(ax):
    estimate = bpi.entropy(SQUARE, unit="bits")
    assert bpi.plot.against_k(estimate, truth=0, ax=ax) is ax
    k, curve, stderr = (np.asarray(estimate.diagnostics[name]) for name in ("k", "curve", "curve_stderr"))
    assert_allclose(ax.lines[0].get_xydata(), np.c_[k, curve])
    assert_allclose(
        band_ends(ax.collections[0]), [min(curve - 1.96 * stderr), max(curve + 1.96 * stderr)], atol=1e-5
    )
    assert [float(estimate)] * 2 in [list(line.get_ydata()) for line in ax.lines]
    assert "(bits)" in ax.get_ylabel()


def test_against_k_of_a_dimension(ax):
    bpi.plot.against_k(bpi.intrinsic_dimension(SQUARE), ax=ax)
    assert_allclose(ax.lines[0].get_ydata()[:4], 2, atol=0.25)


def test_against_k_gives_each_setting_of_a_sweep_its_curve(ax):
    table = bpi.sweep(SQUARE, bpi.grid(bpi.BPI, k=[16, 4, 8], m=[300, 600], n=300))
    bpi.plot.against_k(table, level=0.5, ax=ax)
    assert legend(ax) == ["m=300", "m=600"]
    assert_allclose(ax.lines[1].get_xydata(), np.c_[[4, 8, 16], table.value[[3, 5, 1]]])
    low, high = table.interval(0.5)
    assert_allclose(band_ends(ax.collections[1]), [low[1::2].min(), high[1::2].max()])


def test_boundary_marks_the_rows_near_the_edge(ax):
    x = np.insert(SQUARE, 7, np.nan, axis=0)
    data = dict(zip(AWKWARD, x.T, strict=False))
    estimate = bpi.entropy(data, method=bpi.BPI(k=32), nan_policy="omit")
    bpi.plot.boundary(data, estimate, columns=("_hidden", 0), ax=ax)
    inner, outer = (np.asarray(points.get_offsets()) for points in ax.collections)
    assert len(outer) == estimate.boundary.sum()
    assert np.abs(outer - 0.5).max(1).mean() > np.abs(inner - 0.5).max(1).mean() + 0.1
    assert ax.get_xlabel() == "_hidden"


def test_heat_map_places_each_configuration(ax):
    table = bpi.sweep(SQUARE, bpi.grid(bpi.BPI, k=[8, 4], m=[300, 600], n=300)[:3])
    bpi.plot.heat_map(table, truth=1, ax=ax)
    a, b, c = (table.value - 1).tolist()
    assert_allclose(ax.images[0].get_array().filled(np.nan), [[c, a], [np.nan, b]])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["4", "8"]


def test_convergence(ax):
    estimates = [bpi.entropy(SQUARE[:rows], method=bpi.LeaveOneOut()) for rows in (1000, 100)]
    bpi.plot.convergence(estimates, truth=0, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[100, float(estimates[1])], [1000, float(estimates[0])]])


@pytest.fixture(scope="module")
def tree():
    return bpi.chow_liu_tree(dict(zip(AWKWARD, CHAIN, strict=True)))


def test_the_matrix_keeps_names_as_text(ax, tree):
    bpi.plot.mutual_information_matrix(tree.matrix, ax=ax)
    image = ax.images[0].get_array()
    assert_array_equal(image.mask, np.eye(4))
    assert_allclose(image.filled(0), tree.matrix.value)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels[:3] == [r"\$\broken{\$", "_hidden", r"red\x1b[31m"]
    assert len(labels[3]) == 28
    assert labels[3].endswith("end")


def test_tree_joins_the_right_names(ax, tree):
    doubts = tree.wrong_choice.new_tensor([0, 0, 0.3])
    bpi.plot.chow_liu_tree(dataclasses.replace(tree, wrong_choice=doubts), names=list("abcd"), ax=ax)
    on_line = {text.xy[1]: text.get_text() for text in ax.texts if len(text.get_text()) == 1}
    joined = {
        "".join(sorted(on_line[row] for row in down.get_ydata())): across.get_linestyle()
        for down, across in zip(ax.lines[:-1:2], ax.lines[1::2], strict=True)
    }
    assert joined == {"cd": "-", "bc": "-", "ab": "--"}


def test_the_monitor_shades_the_drop(ax):
    series = np.random.default_rng(2).normal(size=(800, 4))
    series[400:560, 1:] = 0
    track = bpi.dimension_monitor(series, false_alarms=1e-4)
    bpi.plot.dimension_monitor(track, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), track.value)
    assert len(ax.patches) == len(track.episodes) == 1
    assert "alarm" in legend(ax)


def test_a_new_figure_is_made_only_for_a_usable_result():
    plt.switch_backend("agg")
    plt.close("all")
    single = bpi.entropy(SQUARE, method=bpi.LeaveOneOut())
    table = bpi.sweep(SQUARE, bpi.grid(bpi.BPI, k=4, m=300, n=[200, 300]))
    for draw, message in [
        (lambda: bpi.plot.against_k(single), "no curve"),
        (lambda: bpi.plot.against_k(bpi.entropy(SQUARE.reshape(2, -1, 2), method=single.method)), "batch"),
        (lambda: bpi.plot.boundary(SQUARE, single), "no boundary"),
        (lambda: bpi.plot.heat_map(table), "varies more"),
        (lambda: bpi.plot.heat_map(table, y="q"), "Choose from k, m, n"),
        (lambda: bpi.plot.convergence([]), "no estimates"),
        (lambda: bpi.plot.chow_liu_tree(single), "ChowLiuTree"),
    ]:
        with pytest.raises(bpi.InputError, match=message):
            draw()
    assert not plt.get_fignums()
    assert bpi.plot.heat_map(table, y="n").figure is plt.gcf()
    plt.close("all")
