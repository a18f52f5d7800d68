"""The values of the option ``learner``. The command lists them without loading torch."""

from __future__ import annotations

from typing import Any

from ._errors import InputError

LEARNERS = ("auto", "none", "additive", "network")


def checked_learner(learner: Any) -> Any:
    """One of :data:`LEARNERS`, or an estimator in the style of scikit-learn."""
    if learner is None:
        return "none"
    if (isinstance(learner, str) and learner in LEARNERS) or _is_estimator(learner):
        return learner
    raise InputError(
        f"learner={learner!r:.80} is not usable. Choose from {', '.join(map(repr, LEARNERS))}, or pass an "
        "instance of a scikit-learn estimator: an object with fit, and predict or predict_proba."
    )


def _is_estimator(learner: Any) -> bool:
    fits, *predicts = (callable(getattr(learner, name, None)) for name in ("fit", "predict", "predict_proba"))
    return fits and any(predicts) and not isinstance(learner, type)
