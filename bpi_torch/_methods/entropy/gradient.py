"""A gradient for estimates that have none of their own."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..common.functionals import Functional
from ..common.outcome import Job, Outcome
from .leave_one_out import LeaveOneOut
from .neighbours import first_rank


def with_gradient(outcome: Outcome, functional: Functional, job: Job) -> Outcome:
    """The same value, with the gradient of the plain leave-one-out estimate if anything needs one."""
    if not (torch.is_grad_enabled() and (job.points.requires_grad or _has_parameters(functional, job))):
        return outcome
    plain = LeaveOneOut(k=max(min(4, outcome.method.k), first_rank(functional)))
    [(_, [carrier])] = plain._evaluate([plain], replace(job, functionals=[functional]))
    job.run.note(f"The gradient is that of {plain!r}, since the ensemble's ranks and weights have none.")
    terms = outcome.terms
    if terms is not None and carrier.terms is not None:
        terms = terms + (carrier.terms - carrier.terms.detach())
    return replace(outcome, value=outcome.value + (carrier.value - carrier.value.detach()), terms=terms)


def _has_parameters(functional: Functional, job: Job) -> bool:
    """Whether a user's function, the only kind that sees the points, holds a tensor with a gradient."""
    if not functional.needs_x:
        return False
    probe = job.points.new_zeros(1, 1, dtype=torch.float64)
    return functional.g(probe, job.points[:1, :1], probe).requires_grad
