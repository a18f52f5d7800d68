"""Opening a local file or standard input, unpacking it, and telling its format from its first bytes."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
import stat
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from .._errors import InputError
from .cells import quote
from .limits import check_fits

_START_BYTES = 512
_COPY_BYTES = 2**22
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_FORMATS = {rb"\x93NUMPY": "npy", rb"PAR1[\x00-\x1f]": "Parquet", rb"PK(\x03\x04|\x05\x06)": "zip"}
_FORMATS[rb".{4}\x00{4}\{"] = "safetensors"
_SAVE_AS = "Save the table as CSV, Parquet or .npy."
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code. Save the numbers with "
    "numpy.save, or with torch.save in its default format.",
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as plain .xlsx or CSV.",
    rb"\x89HDF": f"HDF5. {_SAVE_AS}",
    rb"MATLAB \d": f"a MATLAB file. {_SAVE_AS}",
    rb"ARROW1\x00": f"Arrow or Feather. {_SAVE_AS}",
    rb"SQLite format": f"a database. {_SAVE_AS}",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a zstd, 7z, rar or tar archive. Unpack it first.",
    rb'\s*(\{\s*"|\[\s*(\{|\[|-?[\d.]+\s*,))': f"JSON. {_SAVE_AS}",
    rb"\s*<(\?xml|!(?i:doctype)|(?i:html))": f"a web page or XML. {_SAVE_AS}",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull.",
}


@dataclass(frozen=True)
class Source:
    format: str
    stream: IO[bytes]  # the unpacked bytes, from their start
    start: bytes  # the first of them
    path: Path  # the file on disk, or a copy of what came through a pipe
    file: IO[bytes]  # that file
    size: int  # of that file

    @property
    def packed(self) -> bool:
        return self.stream is not self.file

    def position(self) -> int:
        """How much of the file on disk has been read."""
        return self.file.tell()


@contextmanager
def open_source(name: str | os.PathLike[str]) -> Iterator[Source]:
    """Open a path, or standard input for ``"-"``. Contents decide the format, and the extension does not."""
    with ExitStack() as stack:
        path = _on_disk(name, stack)
        file = stack.enter_context(path.open("rb"))
        stream: IO[bytes] = file
        start = _peek(file)
        kind = _match(_FORMATS, start)
        if packer := _match(_PACKERS, start):
            stream = stack.enter_context(packer.open(file))
        elif kind == "zip":
            archive = stack.enter_context(zipfile.ZipFile(file))
            kind, member = _look_inside(archive)
            stream = stack.enter_context(archive.open(member)) if member else file
        if stream is file:
            file.seek(0)
        else:
            start = _peek(stream)
            kind = _match(_FORMATS, start)
            if kind not in (None, "npy") or _match(_PACKERS, start):
                raise InputError("The file is an archive around another packed format. Unpack it first.")
        if not start:
            raise InputError("The file is empty.")
        if not kind and (refusal := _match(_REFUSED, start)):
            raise InputError(f"The file is {refusal}")
        yield Source(kind or "text", stream, start, path, file, path.stat().st_size)


def _match(patterns: dict[bytes, Any], start: bytes) -> Any:
    return next((value for pattern, value in patterns.items() if re.match(pattern, start, re.DOTALL)), None)


def _peek(stream: IO[bytes]) -> bytes:
    start = stream.read(_START_BYTES)
    stream.seek(0)
    return start


def _on_disk(name: str | os.PathLike[str], stack: ExitStack) -> Path:
    """A regular file with the contents. Pipes are copied, since most formats are not read front to back."""
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        pipe = sys.stdin.buffer
    else:
        if re.match(r"\w{2,}://", os.fspath(name)):
            raise InputError("Only local files are read. Download the file first, or pipe it in and pass -.")
        path = Path(os.path.expanduser(name))
        mode = path.stat().st_mode
        if stat.S_ISREG(mode):
            return path
        if stat.S_ISDIR(mode):
            raise InputError("This is a folder. Name one file in it.")
        pipe = stack.enter_context(path.open("rb"))
    folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    path = Path(folder, "piped")
    with path.open("wb") as copy:
        while piece := pipe.read(_COPY_BYTES):
            copy.write(piece)
            check_fits(copy.tell(), "What has come through the pipe so far")
    return path


def _look_inside(archive: zipfile.ZipFile) -> tuple[str | None, zipfile.ZipInfo | None]:
    """The format that this zip archive is, or else the one file that it holds."""
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX/")]
    names = [member.filename for member in members]
    if any(member.flag_bits & 1 for member in members):
        raise InputError("The archive has a password. Unpack it first.")
    if "xl/workbook.xml" in names:
        return "xlsx", None
    if any(name.endswith("/data.pkl") for name in names):
        return "pt", None
    if names and all(name.endswith(".npy") for name in names):
        return "npz", None
    if "content.xml" in names:
        raise InputError("The file is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(members) != 1:
        listed = f" ({', '.join(map(quote, names[:5]))})" if names else ""
        raise InputError(f"The archive holds {len(names)} files{listed}. Unpack it and name one.")
    return None, members[0]


def unpacked_size(source: Source) -> int:
    """The bytes that a zip-based file declares. Python and torch unpack no more than is declared."""
    with zipfile.ZipFile(source.path) as archive:
        return sum(member.file_size for member in archive.infolist())
