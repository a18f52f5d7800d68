"""Every loss as a function of one tensor, so that one test can hold them all to a promise."""

import torch

from bpi_torch import nn


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def _halves(loss):
    return lambda z: loss(z[..., :2], z[..., 2:])


def _against(loss):
    return lambda z: loss(
        z, torch.arange(20 * z.shape[-1], device=z.device).view(20, -1).square().sin().to(z)
    )


def losses(**options):
    return {
        "shannon": nn.EntropyLoss(k=1, **options),
        "renyi_low": nn.EntropyLoss(k=2, alpha=0.5, **options),
        "renyi_high": nn.EntropyLoss(k=3, alpha=2, **options),
        "sphere": nn.EntropyLoss(k=2, sphere=True, **options),
        "bipartite": _against(nn.EntropyLoss(k=2, **options)),
        "divergence": _against(nn.DivergenceLoss(k=2, **options)),
        "information": _halves(nn.MutualInformationLoss(k=2, **options)),
        "correlation": nn.TotalCorrelationLoss(k=2, **options),
        "dimension": nn.IntrinsicDimensionLoss(k=3, **options),
    }


NAMES = list(losses())


def step(loss, z):
    """The loss and its gradient."""
    z = z.detach().requires_grad_()
    value = loss(z)
    return value.detach(), torch.autograd.grad(value.sum(), z)[0]
