"""Two real processes, joined by gloo on the loopback interface, against one process."""

import os
import socket
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from bpi_torch import InputError, nn

from .cases import losses, normal, step

pytestmark = pytest.mark.skipif(not (dist.is_available() and dist.is_gloo_available()), reason="needs gloo")

NAMES = ["shannon", "renyi_low", "bipartite", "dimension"]
CUTS = [12, 23, 0]  # of 24 rows: equal shares, a rank with one row, and a rank with none


def encoder():
    layer = torch.nn.Linear(6, 4, bias=False).double()
    layer.load_state_dict({"weight": normal(4, 6, seed=1)})
    return layer


def gradient(model, name, rows, **options):
    model.zero_grad()
    value = losses()[name](nn.gather(model(rows), **options))
    value.sum().backward()
    return value.detach(), next(model.parameters()).grad.clone()


def work(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = next(
        name for _, name in socket.if_nameindex() if name.startswith("lo")
    )
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(minutes=4), 2, rank)
    model, found = DistributedDataParallel(encoder()), {}
    for cut in CUTS:
        rows = normal(2, 24, 6).tensor_split([cut], 1)[rank]
        for name in NAMES:
            found[name, cut] = gradient(model, name, rows, equal_sizes=cut == 12)

    def joined(z):
        return nn.EntropyLoss()(nn.gather(z, equal_sizes=True))

    compiled = torch.compile(joined, fullgraph=True, backend="aot_eager")
    found["compiled"] = step(compiled, normal(24, 4).chunk(2)[rank])
    with pytest.raises(InputError, match="differs between ranks"):
        nn.gather(normal(5, 3 + rank))
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_ranks_get_the_gradients_of_one_process(tmp_path):
    torch.multiprocessing.spawn(work, (tmp_path,), 2)
    value, whole = step(nn.EntropyLoss(), normal(24, 4))
    for rank in range(2):
        found = torch.load(tmp_path / f"{rank}.pt", weights_only=True)
        for name in NAMES:
            for cut in CUTS:
                assert_close(found[name, cut], gradient(encoder(), name, normal(2, 24, 6)))
        assert_close(found["compiled"], (value, 2 * whole.chunk(2)[rank]))
