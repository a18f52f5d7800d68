"""The learners that the option ``learner`` stands for."""

from __future__ import annotations

from functools import partial
from typing import Any

from .additive import additive
from .external import external
from .linear import linear
from .network import networks
from .protocol import Learner


def learners_of(option: Any, *, cheap: bool = False) -> list[Learner]:
    """``cheap`` says that the laws are too many for networks, unless the user has asked for those."""
    if not isinstance(option, str):
        return [partial(external, option)]
    if option == "additive":
        return [additive]
    return [linear, additive if cheap and option == "auto" else networks]
