"""Labels with hundreds of classes and few rows in each."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import bpi_torch as bpi
from bpi_torch._methods.information.tables import Counts, adjusted

pytestmark = pytest.mark.filterwarnings("ignore::bpi_torch.DataWarning")  # of classes with one member

RUNS, ROWS = 20, 1000
SHAPE = (RUNS, ROWS, 1)


def covers(estimate, truth):
    low, high = estimate.interval()
    hits = int(((low <= truth) & (truth <= high)).sum())
    return stats.binomtest(hits, RUNS, 0.95, alternative="less").pvalue > 0.001


def draw(rng, kind):
    """Codes of so many classes, which are skewed if that is negative, or normal numbers for 0."""
    if kind < 0:
        return np.floor((-kind) ** rng.random(SHAPE)).astype(int)
    return rng.integers(kind, size=SHAPE) if kind else rng.normal(size=SHAPE)


@pytest.mark.parametrize(
    "kinds",
    [
        (500, 500),
        (600, 3),
        (-400, -400),
        (10**6, 4),
        (80, 80, 12),
        (4, 4, 250),
        (400, 0),
        (0, 0, 300),
        (200, 200, 0),
    ],
)
def test_independent_variables_share_nothing(kinds):
    rng = np.random.default_rng(0)
    data = {name: draw(rng, kind) for name, kind in zip(("x", "y", "given"), kinds, strict=False)}
    discrete = [name for name in data if data[name].dtype.kind == "i"]
    learned = bpi.mutual_information(**{name: each[0] for name, each in data.items()}, discrete=discrete)
    assert abs(learned.value) < 3 * learned.error
    assert abs(learned.value) < 0.05
    found = bpi.mutual_information(**data, discrete=discrete, learner="none")
    assert covers(found, 0)
    assert found.value.abs().mean() < 0.02


def test_three_independent_labels_have_no_total_correlation():
    labels = np.random.default_rng(0).integers(40, size=(RUNS, ROWS, 3))
    assert abs(bpi.total_correlation(labels[0], discrete=True).value) < 0.02
    found = bpi.total_correlation(labels, discrete=True, learner="none")
    assert covers(found, 0)
    assert found.value.abs().mean() < 0.02


@pytest.mark.parametrize(("classes", "kept"), [(100, 0.5), (400, 0.3), (300, 1)])
def test_a_noisy_copy_shares_what_its_table_says(classes, kept):
    rng = np.random.default_rng(1)
    x, other = draw(rng, classes), draw(rng, classes)
    row = kept * np.eye(classes)[0] + (1 - kept) / classes
    truth = math.log(classes) - stats.entropy(row)
    found = bpi.mutual_information(x, np.where(rng.random(SHAPE) < kept, x, other), discrete=True)
    assert covers(found, truth)
    assert truth / 2 < found.value.mean() < 1.1 * truth  # a sparse table shows less than there is


def test_small_classes_that_shift_a_number_are_seen():
    rng = np.random.default_rng(2)
    x, means = draw(rng, 400), stats.norm.ppf((np.arange(400) + 0.5) / 400)
    found = bpi.mutual_information(x, means[x] + draw(rng, 0), discrete="x")
    assert covers(found, math.log(2) / 2)
    assert float(found.value.mean()) == pytest.approx(math.log(2) / 2, rel=0.2)


@pytest.mark.parametrize("classes", [4, 200])
def test_classes_of_the_condition_that_shift_both_numbers_add_nothing(classes):
    rng = np.random.default_rng(3)
    z, x, noise = draw(rng, classes), draw(rng, 0), draw(rng, 0)
    shift = 2 * stats.norm.ppf((z + 0.5) / classes)
    for y, truth in ((noise, 0), (x + noise, math.log(2) / 2)):
        learned = bpi.mutual_information((x + shift)[0], (y + shift)[0], given=z[0], discrete="given")
        assert float(learned) == pytest.approx(truth, abs=0.08)  # three standard errors
        found = bpi.mutual_information(x + shift, y + shift, given=z, discrete="given", learner="none")
        assert covers(found, truth)
        assert float(found.value.mean()) == pytest.approx(truth, abs=0.04)


@pytest.mark.parametrize("classify", [False, True])
def test_no_random_code_outranks_a_weak_feature(classify):
    rng = np.random.default_rng(4)
    useful, noise = rng.normal(size=(2, 1500))
    codes = {
        f"code {count}": rng.integers(count, size=1500).astype(str) for count in (60, 200, 600, 3000, 10**5)
    }
    target = useful / 2 + noise
    frame = pd.DataFrame({"useful": useful, "row": np.arange(1500).astype(str), **codes})
    scores = bpi.mutual_information_scores(frame, np.digitize(target, [-0.5, 0.5]) if classify else target)
    assert np.abs(scores[1:]).max() < scores[0] / 2


def test_the_adjustment_is_the_mean_over_all_tables_with_the_same_margins():
    first, second, rows = 7, 12, 40
    joint = np.arange(1, first + 1)
    margins = (torch.full((1, first), count) for count in (first, second, rows))
    terms = adjusted(Counts(torch.from_numpy(joint)[None], *margins), lambda each: each.mean(1), rows).terms[
        0
    ]
    assert np.ptp(terms.numpy() - special.digamma(joint)) < 1e-12
    assert stats.hypergeom(rows - 1, first - 1, second - 1).pmf(joint - 1) @ terms.numpy() == pytest.approx(0)
