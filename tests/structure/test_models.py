import math

import numpy as np
import pandas as pd
import pytest
import torch

import bpi_torch as bpi

PAIR = -0.5 * math.log(1 - 0.6**2)  # the information of a normal pair with correlation 0.6
NORMAL = 0.5 * math.log(2 * math.pi * math.e)
TRUE, FALSE = [(0, 1), 2, 3], [(0, 2), 1, 3]
CLASSIC = bpi.LeaveOneOut(k=4)


def draw(*shape, seed=0, rho=0.6):
    """Four normal columns, of which only the first two are correlated."""
    x = np.random.default_rng(seed).normal(size=(*shape, 4))
    x[..., 1] = rho * x[..., 0] + math.sqrt(1 - rho**2) * x[..., 1]
    return x


@pytest.mark.parametrize("independent", [False, True])
def test_the_statistic_is_the_information_that_the_false_model_misses(independent):
    result = bpi.compare_models(draw(12_000), TRUE, FALSE, independent=independent)
    assert abs(float(result) + PAIR) < 3 * result.error < PAIR
    assert result.preferred == 0
    assert result.wrong_choice < 1e-3
    assert result.dimension_vectors == ((2, 1, 0, 0), (2, 1, 0, 0))
    assert "prefers p(0, 1) p(2) p(3)" in repr(result)


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("method", [CLASSIC, bpi.BPI(k=8, boundary=False)])
def test_the_standard_error_matches_the_spread(method, independent):
    result = bpi.compare_models(draw(150, 1200), TRUE, FALSE, method=method, independent=independent)
    assert 0.7 < result.value.std() / result.stderr.mean() < 1.25


def test_the_predicted_chance_of_a_wrong_choice_is_the_observed_one():
    result = bpi.compare_models(draw(300, 600, rho=0.4), TRUE, FALSE, method=CLASSIC, independent=True)
    predicted = torch.special.ndtr(0.5 * math.log(1 - 0.4**2) / result.stderr.mean())
    assert abs(result.preferred.double().mean() - predicted) < 3 * math.sqrt(0.25 / 300)
    expected = torch.special.ndtr(-result.value.abs() / result.error)
    torch.testing.assert_close(result.wrong_choice, expected)


def test_shared_rows_give_the_sum_of_the_entropies_with_a_smaller_error():
    x = draw(3000)
    shared = bpi.compare_models(x, TRUE, FALSE, method=CLASSIC)
    h = [bpi.entropy(x[:, columns], method=CLASSIC).value for columns in ([0, 1], [2], [0, 2], [1])]
    torch.testing.assert_close(shared.value, h[0] + h[1] - h[2] - h[3])
    assert shared.stderr < bpi.compare_models(x, TRUE, FALSE, method=CLASSIC, independent=True).stderr / 2


def test_names_numbers_order_and_units_agree():
    x = draw(500)
    frame = pd.DataFrame(x, columns=list("abcd")).assign(text="unused", gaps=np.nan)
    by_number = bpi.compare_models(x, TRUE, FALSE, method=CLASSIC)
    by_name = bpi.compare_models(
        frame, ["d", "b", ["c", 0]], [("b", "a"), "c", 3], method=CLASSIC, unit="bits"
    )
    torch.testing.assert_close(by_name.value * math.log(2), -by_number.value)
    assert by_name.models[1] == (("a", "b"), ("c",), ("d",))


def test_models_of_different_dimension_draw_a_warning():
    with pytest.warns(bpi.ReliabilityWarning, match=r"\[1, 1, 0\] against \[3, 0, 0\]"):
        result = bpi.compare_models(draw(500), [(0, 1), 3], [0, 1, 3], method=CLASSIC)
    assert result.models[0] == ((0, 1), (3,))
    assert len(result.warnings) == 1


def test_ranking_agrees_with_the_truth_and_with_pairwise_tests():
    x = draw(4000)
    models = [FALSE, [0, 1, (2, 3)], TRUE]
    ranking = bpi.rank_models(x, models)
    assert ranking.order[0] == 2
    truth = 4 * NORMAL - torch.tensor([PAIR, 0, 0])
    assert ((ranking.value - truth).abs() < 3.5 * ranking.error).all()
    pairwise = bpi.compare_models(x, models[ranking.order[1]], TRUE)
    torch.testing.assert_close(ranking.gap.value[1], pairwise.value)
    torch.testing.assert_close(ranking.gap.error[1], pairwise.error)
    assert ranking.gap.value[0] == ranking.gap.error[0] == ranking.wrong_choice[0] == 0
    assert (ranking.wrong_choice < 1e-3).all()
    assert repr(ranking).splitlines()[1].endswith("p(0, 1) p(2) p(3)")


def test_ranking_estimates_each_factor_once():
    widths = []

    class Counted(bpi.LeaveOneOut):
        @classmethod
        def _evaluate(cls, methods, job):
            widths.append(job.points.shape[2])
            return super()._evaluate(methods, job)

    bpi.rank_models(draw(200), [TRUE, FALSE, [0, 1, (2, 3)]], method=Counted())
    assert sorted(widths) == [1, 1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("first", "message"),
    [
        ([(0, 1), (1, 2), 3], "column 1 2 times"),
        ([(0, 1), 2], "first leaves out 3"),
        ([(0, 1), 2, 9], "holds 9, which is not a column"),
        ([(0, "a"), 2, 3], "holds 'a', which is not a column"),
        ([(0, 1), (), 2, 3], "is not a model"),
        ("0,1", "is not a model"),
        ([3, 1, (2, 0)], "the same model"),
    ],
)
def test_bad_models_are_refused(first, message):
    with pytest.raises(bpi.InputError, match=message):
        bpi.compare_models(draw(100), first, FALSE)


def test_a_factor_without_a_density_is_named():
    x = draw(200)
    x[:, 3] = 2 * x[:, 2]
    with pytest.raises(bpi.InputError, match="'2', '3' of x are collinear"):
        bpi.compare_models(x, [0, 1, (2, 3)], TRUE)


def test_ranking_refuses_a_batch_and_an_empty_list():
    with pytest.raises(bpi.InputError, match="batch"):
        bpi.rank_models(draw(2, 100), [TRUE, FALSE])
    with pytest.raises(bpi.InputError, match="holds no model"):
        bpi.rank_models(draw(100), [])
