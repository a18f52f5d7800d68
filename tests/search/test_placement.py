import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

from tests.search.calls import CALLS, figures, is_trained, sample

HERE = Path(__file__).parent


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"), reason="needs a newer torch"
)
def test_searches_and_measures_keep_every_tensor_on_the_device():
    environment = {**os.environ, "PYTHONPATH": str(HERE.parents[1])}
    script = [sys.executable, HERE / "pretend_device.py"]
    run = subprocess.run(script, env=environment, capture_output=True, text=True, check=False)
    assert run.stdout == "placed", run.stderr


@pytest.mark.filterwarnings("ignore::bpi_torch.BPIWarning")
@pytest.mark.parametrize("name", CALLS)
def test_autocast_and_a_default_device_change_nothing(name):
    expected = figures(CALLS[name](sample()))
    with torch.device("meta"), torch.autocast("cpu"):
        found = figures(CALLS[name](sample()))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore::bpi_torch.BPIWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_gpu_agrees_with_the_cpu(name):
    found = figures(CALLS[name](sample().cuda()))
    assert all(part.is_cuda for part in found)
    plain = CALLS[name](sample())
    slack = float(plain.stderr) if is_trained(plain) else 0
    torch.testing.assert_close(found[0].cpu(), figures(plain)[0], rtol=1e-3, atol=1e-3 + slack)
