import pytest
import torch


@pytest.fixture
def flushed(monkeypatch):
    """The mode belongs to a thread, so the search stays on this one."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush denormal numbers")
    yield
    torch.set_flush_denormal(False)
