import numpy as np
import pytest
import torch

import bpi_torch as bpi
from bpi_torch._measures import dimension_monitor


def traffic(rows=800):
    """Eleven independent series, which move together in rows 400 to 500."""
    x = np.random.default_rng(0).normal(size=(rows, 11))
    x[400:500] = x[400:500, :1] + 0.05 * x[400:500]
    return x


@pytest.mark.parametrize("baseline", [None, 300])
def test_flags_the_stretch_in_which_the_series_move_together(baseline):
    track = bpi.dimension_monitor(traffic(), baseline=baseline, false_alarms=0.001)
    [(start, stop)] = track.episodes
    assert 400 - 64 < start <= 400
    assert 500 <= stop < 500 + 64
    assert f"drop in rows {start}:{stop}" in repr(track)


@pytest.mark.parametrize("draw", ["normal", "exponential"])
def test_false_alarms_come_at_the_stated_level(draw):
    x = getattr(np.random.default_rng(1), draw)(size=(64 * 1500, 6))
    rate = bpi.dimension_monitor(x, step=64, false_alarms=0.05).alarms.double().mean()
    assert 0.025 < rate < 0.07


def test_windows_equal_separate_estimates_in_any_batch_size(monkeypatch):
    x = traffic()
    monkeypatch.setattr(dimension_monitor, "_BATCH_VALUES", 3 * 50 * 11)
    track = bpi.dimension_monitor(x, length=50, step=100)
    windows = np.stack([x[start:stop] for start, stop in zip(track.start, track.stop, strict=True)])
    expected = bpi.intrinsic_dimension(windows, method=track.method, window=0)
    torch.testing.assert_close(track.value, expected.value)
    torch.testing.assert_close(track.stderr, expected.stderr)


def test_row_numbers_survive_missing_rows():
    x = traffic()
    x[:100] = np.nan
    track = bpi.dimension_monitor(x, nan_policy="omit")
    assert (track.start[0], track.stop[0]) == (100, 164)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 500}, "too few for length=500"),
        ({"length": 4}, "at least 16"),
        ({"baseline": 70}, "at least 128"),
        ({"false_alarms": 5}, "false_alarms=5"),
        ({"window": 30}, "too short for window=30"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bpi.InputError, match=message):
        bpi.dimension_monitor(traffic(), **options)
