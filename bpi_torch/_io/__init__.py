"""Tables from files as people save them. Only .pt and safetensors files make this package import torch."""

from .options import ReadOptions
from .read import read_table
from .table import Selection, Table

__all__ = ["ReadOptions", "Selection", "Table", "read_table"]
