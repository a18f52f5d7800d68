"""The door to the search: all that other layers may take from it, beside the types of protocol.py."""

from .backends.dense import product_dtype
from .distances import magnitude, shortest
from .exact import Search, Searcher
from .scale.placement import parse_devices
from .selection import select, select_on_cpu
from .small_batch import squared_norms

__all__ = [
    "Search",
    "Searcher",
    "magnitude",
    "parse_devices",
    "product_dtype",
    "select",
    "select_on_cpu",
    "shortest",
    "squared_norms",
]
