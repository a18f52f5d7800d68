"""Each learner and the stack against plain references."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from sklearn.linear_model import LinearRegression, LogisticRegression

from bpi_torch._learners import network
from bpi_torch._learners.additive import additive, fit_additive
from bpi_torch._learners.external import external
from bpi_torch._learners.folds import FOLDS, folds, held_out
from bpi_torch._learners.inputs import Inputs, standardised
from bpi_torch._learners.linear import linear
from bpi_torch._learners.protocol import Task
from bpi_torch._learners.stack import stack_weights
from bpi_torch._samples.ranks import midrank_scores
from bpi_torch._samples.table import Table
from bpi_torch._samples.window import INDEPENDENT, Window

CPU = torch.device("cpu")


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def task_of(x, y, labels=None):
    table = Table.of(x[None]) if labels is None else Table(x[None], labels[None, :, None])
    classes = 0 if y.is_floating_point() else int(y.max()) + 1
    targets = y[None] if classes else standardised(y[None])
    everything = torch.ones(1, 1, dtype=torch.bool)
    return Task(Inputs.of([table]), targets, classes, everything, folds(len(y), INDEPENDENT, 0, CPU), 1.0, 0)


def test_folds_of_a_series_are_even_blocks():
    fold = folds(2000, Window(5), 0, CPU)
    assert (fold.diff() != 0).sum() < 50
    assert fold.bincount().tolist() == [400] * FOLDS


@given(st.integers(20, 200), st.integers(0, 99))
def test_more_rows_move_no_earlier_row_to_another_fold(rows, seed):
    fold = folds(rows, INDEPENDENT, seed, CPU)
    assert folds(rows + 7, INDEPENDENT, seed, CPU)[:rows].equal(fold)
    assert fold.bincount().max() - fold.bincount().min() <= 1


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=40))
def test_midrank_scores_are_scipys_and_mirror_exactly(values):
    scores = midrank_scores(torch.tensor([values, [-each for each in values]]))
    np.testing.assert_allclose(
        scores[0], special.ndtri((stats.rankdata(values) - 0.5) / len(values)), atol=1e-12
    )
    assert scores[1].equal(-scores[0])


@given(st.integers(0, 99), st.sampled_from(["dictionary", "rough_dictionary"]))
def test_the_dictionary_sums_the_functions_that_it_returns(seed, kind):
    x = normal(60, 2, seed=seed).round(decimals=1)
    dictionary = getattr(task_of(x, x[:, 0], torch.arange(60) % 3).inputs, kind)
    functions, values = dictionary[torch.arange(len(dictionary.place))], normal(2, 60, seed=seed + 1)
    assert torch.allclose(
        dictionary.sums(values), values @ functions.T, atol=1e-5 if kind == "dictionary" else 1e-4
    )
    assert torch.allclose(
        dictionary.sums(values, 2), values @ functions.square().T, atol=1e-5 if kind == "dictionary" else 1e-3
    )


def test_the_additive_learner_is_least_squares_on_the_columns_that_matter():
    x = normal(500, 40)
    task = task_of(x, x[:, 3] - 2 * x[:, 17] + 1e-4 * normal(500, seed=1))
    fit = fit_additive(task)
    for number in range(FOLDS):
        trained = task.fold != number
        plain = LinearRegression().fit(x[trained][:, [3, 17]], task.targets[0, trained])
        np.testing.assert_allclose(fit.location[0, 0, number], plain.predict(x[:, [3, 17]]), atol=5e-5)
    assert (fit.relevance > 0.9).sum() == 2


def test_the_additive_learner_finds_a_product_of_steps():
    x = normal(2000, 10)
    signal = ((x[:, 0] > 0.3) & (x[:, 1] < 0.5)).double()
    task = task_of(x, signal + normal(2000, seed=1) / 5)
    truth = (signal - signal.mean()) / (signal.var() + 1 / 25).sqrt()
    assert (held_out(fit_additive(task).location[0, 0], task.fold) - truth).square().mean() < 0.03


@pytest.mark.parametrize("learner", [additive, linear])
def test_a_label_is_predicted_about_as_well_as_by_logistic_regression(learner):
    x = normal(2000, 3)
    codes = (x + normal(2000, 3, seed=1)).argmax(1)
    task, expected = task_of(x, codes), 0.0
    for number in range(FOLDS):
        rest = task.fold == number
        chances = LogisticRegression().fit(x[~rest], codes[~rest]).predict_log_proba(x[rest])
        expected += chances[np.arange(len(chances)), codes[rest]].sum() / 2000
    best = max(held_out(each.log_score, task.fold).mean() for each in learner(task))
    assert best == pytest.approx(expected, abs=0.02)  # sampling moves either by 0.015


@pytest.mark.parametrize("label", [False, True])
def test_the_gradient_of_the_networks_is_autograds(label):
    x = normal(120, 3)
    y = x[:, 0] * x[:, 1] + normal(120, seed=1)
    task = task_of(x, (y > 0).long() + (y > 1) if label else y, torch.arange(120) % 4)
    head = (network.LabelHead if label else network.NumberHead)(task, fit_additive(task))
    batch, rows = network.Networks(task, head, torch.Generator().manual_seed(0)), torch.arange(120)
    batch.flat += 0.03 * normal(len(batch.flat)).float()
    flat = batch.flat.clone().requires_grad_()
    weights = batch.split(flat)
    outputs = batch.forward(weights, rows)[0].unflatten(0, (2, 1, FOLDS)).transpose(2, 3)
    scores = torch.cat([head.scores(own, member).log_score[0] for member, own in enumerate(outputs)])
    loss = -(scores * batch.trained.T).sum() * FOLDS / (FOLDS - 1) / 120
    loss += (batch.penalty * batch.knee * (batch.norms(weights) / batch.knee).log1p()).sum()
    (loss + (batch.decay * flat.square()).sum() / 2).backward()
    assert torch.allclose(batch.backward(rows, 1.0), flat.grad, atol=1e-4)


@pytest.mark.parametrize("label", [False, True])
@pytest.mark.parametrize(
    "learner", [linear, network.networks, lambda task: external(LinearRegression(), task)]
)
def test_no_model_sees_the_targets_of_its_own_fold(learner, label):
    x = normal(200, 3)
    y = x[:, 0] + x[:, 1].square() + normal(200, seed=1) / 2
    task = task_of(x, (y > 1).long() if label else y)
    own = (task.fold == 0).nonzero()[:, 0]
    changed = task.targets.clone()
    changed[0, own[1:]] = changed[0, own[1:]].flip(0)
    for before, after in zip(learner(task), learner(replace(task, targets=changed)), strict=True):
        if label:  # training magnifies rounding, which the other folds' numbers of terms do change
            moved = (before.log_score - after.log_score)[0, :, task.fold != 0].abs().mean(1)
            assert moved[0] <= 0.01 * moved[1:].min()
        else:
            assert before.summary[0, 1, own[0]] == pytest.approx(float(after.summary[0, 1, own[0]]), abs=1e-6)
        assert not before.log_score[0, 1].allclose(after.log_score[0, 1])


@given(st.integers(0, 99))
def test_the_stack_has_the_best_weights(seed):
    points = normal(300, seed=seed)
    scores = torch.stack([-(points - mean).square() / 2 for mean in (-1.0, 0.3, 2.0)])

    def loss(logits):
        return -special.logsumexp(scores.numpy() + special.log_softmax(logits)[:, None], 0).mean()

    found = stack_weights(scores[None])[0]
    assert loss(found.log().numpy()) < optimize.minimize(loss, np.zeros(3)).fun + 1e-3


@pytest.mark.parametrize("columns", [6, 60])
def test_the_additive_learner_finds_two_columns_that_matter_only_together(columns):
    x = normal(2000, columns)
    turns = 2 * np.pi * torch.special.ndtr(x)
    signal = (
        2**0.5 * (turns[:, 2] + 2 * turns[:, 5]).cos()
    )  # independent of each column, and of their product
    task = task_of(x, signal + normal(2000, seed=1))
    fit = fit_additive(task)
    assert (held_out(fit.location[0, 0], task.fold) - signal / 2**0.5).square().mean() < 0.1
    assert (fit.relevance > 0.9).sum() == 2


def test_a_surface_joins_a_label_and_a_number():
    x, labels = normal(2000, 8), torch.arange(2000) % 2
    signal = (2 * labels - 1) * x[:, 4].tanh()
    task = task_of(x, signal + normal(2000, seed=1) / 2, labels)
    truth = signal / (signal.var() + 1 / 4).sqrt()
    assert (held_out(fit_additive(task).location[0, 0], task.fold) - truth).square().mean() < 0.02


def test_no_surface_is_found_in_noise():
    fits = [fit_additive(task_of(normal(1000, 20, seed=at), normal(1000, seed=99 + at))) for at in range(5)]
    assert sum(fit.relevance.square().sum() for fit in fits) < 1  # terms in the mean fold of five fits
