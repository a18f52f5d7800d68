import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

HERE = Path(__file__).parent


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"), reason="needs a newer torch"
)
def test_back_ends_keep_every_tensor_on_the_device():
    environment = {**os.environ, "PYTHONPATH": str(HERE.parents[1])}
    script = [sys.executable, HERE / "pretend_device.py"]
    run = subprocess.run(script, env=environment, capture_output=True, text=True, check=False)
    assert run.stdout == "placed", run.stderr
