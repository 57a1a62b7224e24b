"""The variables of a MATLAB v5 to v7 file.

SciPy decodes the numbers. The headers are walked here, because SciPy cannot list a file that holds a string, table or
datetime, and can look into a struct or cell only by loading all of it.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mestars_env.files.formats.variable import MATLAB_NUMBERS, Variable, cell_suffix, field_suffix

_CLASSES = dict(enumerate(("cell", "struct", "object", "char", "sparse", *MATLAB_NUMBERS, "function", "opaque"), 1))
_INT8, _MATRIX, _COMPRESSED = 1, 14, 15
_LOGICAL, _COMPLEX = 0x200, 0x800
_FILE_HEADER_BYTES, _TAG_BYTES, _CHUNK_BYTES, _MAX_HEADER_BYTES = 128, 8, 2**16, 2**22


class _Record:
    """The bytes of one top-level variable. If compressed, they are inflated in passing and not kept."""

    def __init__(self, path: Path, file_header: bytes, start: int) -> None:
        self.path, self.file_header = path, file_header
        self.order = "<" if file_header.endswith(b"IM") else ">"
        kind, length = struct.unpack(f"{self.order}II", self._stored(start, _TAG_BYTES))
        self.compressed = kind == _COMPRESSED
        self.start, self.end = start + _TAG_BYTES * self.compressed, start + _TAG_BYTES + length
        self._rewind()

    def _stored(self, start: int, count: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(start)
            return file.read(count)

    def _rewind(self) -> None:
        self._inflater, self._consumed, self._offset = zlib.decompressobj(), self.start, 0

    def _inflate(self, count: int) -> bytes:
        """The next bytes, or fewer at the end."""
        pieces = []
        while count and not self._inflater.eof:
            if not (packed := self._inflater.unconsumed_tail):
                packed = self._stored(self._consumed, min(_CHUNK_BYTES, self.end - self._consumed))
                self._consumed += len(packed)
            pieces.append(self._inflater.decompress(packed, count))
            count -= len(pieces[-1])
            self._offset += len(pieces[-1])
            if not packed and not pieces[-1]:
                break
        return b"".join(pieces)

    def read(self, offset: int, count: int) -> bytes:
        if self.compressed:
            if offset < self._offset:
                self._rewind()
            while self._inflate(min(offset - self._offset, _CHUNK_BYTES)):
                pass
        data = self._inflate(count) if self.compressed else self._stored(self.start + offset, count)
        if len(data) < count:
            raise EOFError("a variable ends early")
        return data

    def check_whole(self) -> None:
        if self.end > self.path.stat().st_size:
            raise EOFError("a variable ends early")

    def check_sum(self) -> None:
        """zlib notices altered bytes only when it reaches the end."""
        while self.compressed and self._inflate(_CHUNK_BYTES):
            pass


class _Matrix:
    """The header of one array, which starts at `offset` in the record."""

    def __init__(self, record: _Record, offset: int) -> None:
        self.record, self.name, self.kind, self.flags = record, "", "empty", 0
        self.shape: tuple[int, ...] = (0, 0)
        tag, length = struct.unpack(f"{record.order}II", record.read(offset, _TAG_BYTES))
        if tag != _MATRIX:
            raise ValueError(f"an array was expected, but the data has type {tag}")
        self.start = self.body = offset + _TAG_BYTES
        self.end = self.start + length
        if not length:
            return
        self.flags = self._integers()[0]
        self.kind = "logical" if self.flags & _LOGICAL else _CLASSES.get(self.flags & 0xFF, "unknown")
        self.shape = () if self.kind == "opaque" else self._integers()
        self.name_start = self.body
        self.name = self._element().decode("latin1")
        if self.kind == "opaque":
            _type_system, self.kind = self._element(), self._element().decode("latin1")
        elif self.kind == "struct":
            width, names = self._integers()[0], self._element()
            self.fields = [names[i : i + width].split(b"\0")[0].decode() for i in range(0, len(names), width or 1)]

    def _element(self) -> bytes:
        """The next part of the header. One of up to four bytes may be packed into its tag."""
        tag = self.record.read(self.body, _TAG_BYTES)
        kind, length = struct.unpack(f"{self.record.order}II", tag)
        self.body += _TAG_BYTES
        if packed_length := kind >> 16:
            return tag[4 : 4 + packed_length]
        if length > _MAX_HEADER_BYTES:
            raise ValueError(f"a variable's header claims {length:,} bytes")
        data = self.record.read(self.body, length)
        self.body += length + -length % _TAG_BYTES
        return data

    def _integers(self) -> tuple[int, ...]:
        data = self._element()
        return struct.unpack(f"{self.record.order}{len(data) // 4}I", data)

    def _members(self) -> Iterator[tuple[str, Variable]]:
        self.record.check_whole()
        count, offset = math.prod(self.shape), self.body
        for place in range(count if self.kind == "cell" else count * len(self.fields)):
            member = _Matrix(self.record, offset)
            offset = member.end
            if self.kind == "cell":
                yield cell_suffix(place), member.variable()
            else:
                index, field = divmod(place, len(self.fields))
                yield field_suffix(index, count, self.fields[field]), member.variable()

    def _load_alone(self) -> Any:
        """Hands SciPy a file in which this member is the only variable."""
        record = self.record
        if self.end - self.body > 16 * math.prod(self.shape) + _CHUNK_BYTES:
            raise ValueError(f"an array of shape {self.shape} claims {self.end - self.body:,} bytes")
        header = record.read(self.start, self.name_start - self.start)
        header += struct.pack(f"{record.order}II8s", _INT8, 1, b"x")
        tag = struct.pack(f"{record.order}II", _MATRIX, len(header) + self.end - self.body)
        alone = io.BytesIO(record.file_header + tag + header + record.read(self.body, self.end - self.body))
        record.check_sum()
        return _load(alone, "x")

    def variable(self) -> Variable:
        if self.kind in ("cell", "struct"):
            return Variable(self.shape, self.kind, members=self._members)
        kind = "number" if self.kind in MATLAB_NUMBERS else self.kind
        return Variable(self.shape, kind, self._load_alone, bool(self.flags & _COMPLEX))


def _load(source: Path | io.BytesIO, name: str) -> Any:
    from scipy.io import loadmat

    return loadmat(source, variable_names=[name])[name]


def v5_variables(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        file_header = file.read(_FILE_HEADER_BYTES)
    if file_header[124:] not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise ValueError("its MATLAB header is not followed by the data that it announces")
    variables, start, size = {}, _FILE_HEADER_BYTES, path.stat().st_size
    while start < size:
        record = _Record(path, file_header, start)
        matrix, start = _Matrix(record, 0), record.end
        if matrix.kind in MATLAB_NUMBERS:
            record.check_whole()
        if matrix.name:  # the nameless one holds the contents of MATLAB's objects
            variables[matrix.name] = replace(matrix.variable(), load=partial(_load, path, matrix.name))
    return variables
