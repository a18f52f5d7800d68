"""Arrays and tensors: .npy, .npz, .pt and safetensors. No object is ever unpickled."""

from __future__ import annotations

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

import numpy as np

from .._errors import InputError, require
from .cells import Notation, quote
from .columns import Column, from_blocks
from .limits import check_fits, check_width
from .options import ReadOptions
from .source import Source, unpacked_size
from .table import Table

Shape = tuple[int, ...]

_DEEPEST_NESTING = 4


def read_npy(source: Source, options: ReadOptions) -> Table:
    shape, dtype = _npy_header(source.stream)
    if source.packed:
        return _table({"": _load_npy(source.stream)}, options)
    needed = source.stream.tell() + math.prod(shape) * dtype.itemsize
    if source.size < needed:
        raise InputError(f"The file is cut short: shape {shape} takes {needed:,} bytes, not {source.size:,}.")
    return _table({"": np.load(source.path, mmap_mode="r", allow_pickle=False)}, options)


def read_npz(source: Source, options: ReadOptions) -> Table:
    with zipfile.ZipFile(source.stream) as archive:
        shapes = {}
        for name in archive.namelist():
            if name.endswith(".npy") and not name.startswith("__MACOSX/"):
                with archive.open(name) as member:
                    shapes[name.removesuffix(".npy")] = _read_header(member)[0]

        def load(key: str) -> np.ndarray:
            with archive.open(f"{key}.npy") as member:
                return _load_npy(member)

        return _from_several(shapes, load, options)


def read_pt(source: Source, options: ReadOptions) -> Table:
    check_fits(unpacked_size(source), "Unpacking the file")
    import torch

    try:
        saved = torch.load(source.stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            "The file holds objects other than tensors, which are never loaded because they can run code. "
            "Save one tensor, or a dictionary of tensors."
        ) from None

    def walk(item: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
        if isinstance(item, torch.Tensor):
            yield ".".join(path), item
        elif isinstance(item, dict | list | tuple) and len(path) < _DEEPEST_NESTING:
            for key, part in item.items() if isinstance(item, dict) else enumerate(item):
                yield from walk(part, (*path, str(key)))

    tensors = dict(walk(saved, ()))
    shapes = {key: tuple(tensor.shape) for key, tensor in tensors.items()}
    return _from_several(shapes, lambda key: _to_numpy(tensors[key]), options)


def read_safetensors(source: Source, options: ReadOptions) -> Table:
    safetensors = require("safetensors", "files", "Reading safetensors")
    with safetensors.safe_open(source.path, framework="pt") as file:
        keys = file.keys()
        shapes = {key: tuple(file.get_slice(key).get_shape()) for key in keys}
        return _from_several(shapes, lambda key: _to_numpy(file.get_tensor(key)), options)


def _read_header(stream: IO[bytes]) -> tuple[Shape, np.dtype]:
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        stream
    )
    return shape, dtype


def _npy_header(stream: IO[bytes]) -> tuple[Shape, np.dtype]:
    shape, dtype = _read_header(stream)
    if dtype.hasobject:
        raise InputError(
            "The array holds Python objects, which are never loaded because they can run code. "
            "Save it as numbers, with array.astype(float)."
        )
    _check_shape(shape)
    return shape, dtype


def _load_npy(stream: IO[bytes]) -> np.ndarray:
    stream.seek(0)
    shape, dtype = _npy_header(stream)
    check_fits(math.prod(shape) * max(8, dtype.itemsize), f"An array of shape {shape}")
    stream.seek(0)
    array = np.lib.format.read_array(stream, allow_pickle=False)
    stream.read(1)  # reaching the end makes the archive verify its checksum
    return array


def _to_numpy(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().to_dense()
    narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if narrow else tensor).numpy()


def _check_shape(shape: Shape) -> None:
    if len(shape) not in (1, 2):
        raise InputError(f"The array has shape {shape}. Save it as (rows,) or (rows, columns).")
    if 0 in shape:
        raise InputError(f"The array has shape {shape}, and so no data.")
    check_width(math.prod(shape[1:]))


def _from_several(
    shapes: Mapping[str, Shape], load: Callable[[str], np.ndarray], options: ReadOptions
) -> Table:
    """The arrays that --key names, side by side. Without it: the only array, or vectors of one length."""
    if not shapes:
        raise InputError("The file holds no array or tensor.")
    listing = ", ".join(f"{quote(key)} {shape}" for key, shape in list(shapes.items())[:12])
    keys = list(shapes)
    if options.key is not None:
        keys = [options.key] if options.key in shapes else [key.strip() for key in options.key.split(",")]
        if unknown := [key for key in keys if key not in shapes]:
            raise InputError(f"There is no array {quote(unknown[0])}. The file holds {listing}.")
    elif len(keys) > 1 and (len(set(shapes.values())) > 1 or len(shapes[keys[0]]) != 1):
        raise InputError(f"The file holds {len(keys)} arrays: {listing}. Choose with --key, as in --key a,b.")
    for key in keys:
        _check_shape(shapes[key])
    if len({shapes[key][0] for key in keys}) > 1:
        raise InputError(f"The arrays of --key differ in their number of rows. The file holds {listing}.")
    values = sum(math.prod(shapes[key]) for key in keys)
    check_fits(8 * values, f"A table of {values:,} values")
    return _table({key: load(key) for key in keys}, options)


def _table(arrays: Mapping[str, np.ndarray], options: ReadOptions) -> Table:
    notation = Notation(options.decimal, options.missing)
    columns = []
    for key, array in arrays.items():
        columns += columns_of(key if len(arrays) > 1 or array.ndim == 1 else "", array, notation)
    whole = len(arrays) == 1 and array.dtype.kind in "biuf" and not options.missing
    return Table(columns, len(array), matrix=array.reshape(len(array), -1) if whole else None)


def columns_of(name: str, array: np.ndarray, notation: Notation) -> list[Column]:
    """The columns of a vector, a matrix or a record array. Those of a named matrix are ``name[0]`` and on."""
    if array.dtype.names:
        return [column for field in array.dtype.names for column in columns_of(field, array[field], notation)]
    if array.ndim > 1:
        _check_shape(array.shape)
        parts = ((f"{name}[{i}]" if name else "", array[:, i]) for i in range(array.shape[1]))
        return [column for part in parts for column in columns_of(*part, notation)]
    if array.dtype.kind in "biuf":
        return [Column(name, notation.blank_sentinels(array))]
    if array.dtype.kind in "US":
        cells = (cell.decode("latin-1") if isinstance(cell, bytes) else cell for cell in array.tolist())
        return [from_blocks(name, ["\0".join(cell.replace("\0", " ") for cell in cells)], notation)]
    return [Column(name, reason="dates or times" if array.dtype.kind in "mM" else f"of type {array.dtype}")]
