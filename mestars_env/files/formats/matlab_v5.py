"""The variables of a MATLAB v5 to v7 file.

SciPy decodes the numbers. The headers are walked here, because SciPy cannot list a file that holds a string, table or
datetime, and can look into a struct or cell only by loading all of it.

A file is a header of 128 bytes, followed by one *data element* for each variable. An element is a *tag* of 8 bytes,
which holds its type and its length, and then its data. The data of a matrix element is further elements: its flags,
its shape, its name, and then its numbers or its members. A compressed element holds one matrix element, packed by zlib.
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

_CLASS_NAMES = ("cell", "struct", "object", "char", "sparse", *MATLAB_NUMBERS, "function", "opaque")
_CLASS_BY_CODE = dict(enumerate(_CLASS_NAMES, start=1))

# The types in a tag.
_INT8_TYPE = 1
_MATRIX_TYPE = 14
_COMPRESSED_TYPE = 15

# The bits in a matrix's flags.
_CLASS_CODE_MASK = 0xFF
_LOGICAL_FLAG = 0x200
_COMPLEX_FLAG = 0x800

_FILE_HEADER_BYTES = 128
_FILE_HEADER_ENDINGS = (b"\x00\x01IM", b"\x01\x00MI")  # the version and the byte order: little-endian, big-endian
_TAG_BYTES = 8
_CHUNK_BYTES = 2**16
_MAX_HEADER_BYTES = 2**22
_MAX_BYTES_PER_ENTRY = 16  # a complex double


class _Record:
    """The bytes of one top-level variable. If compressed, they are inflated in passing and not kept.

    `start` and `end` are places in the file. An `offset` counts inflated bytes from the tag of the variable's matrix.
    """

    def __init__(self, path: Path, file_header: bytes, start: int) -> None:
        self.path = path
        self.file_header = file_header
        self.byte_order = "<" if file_header.endswith(b"IM") else ">"
        element_type, length = self.unpack_tag(self._read_file(start, _TAG_BYTES))
        self.compressed = element_type == _COMPRESSED_TYPE
        self.start = start + _TAG_BYTES if self.compressed else start
        self.end = start + _TAG_BYTES + length
        self._rewind()

    def unpack_tag(self, tag: bytes) -> tuple[int, int]:
        """Return an element's type, and its length in bytes."""
        return struct.unpack(f"{self.byte_order}II", tag)

    def pack_tag(self, element_type: int, length: int) -> bytes:
        return struct.pack(f"{self.byte_order}II", element_type, length)

    def _read_file(self, start: int, count: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(start)
            return file.read(count)

    def _rewind(self) -> None:
        self._inflater = zlib.decompressobj()
        self._file_position = self.start  # of the next compressed byte
        self._offset = 0  # of the next inflated byte

    def _next_compressed_chunk(self) -> bytes:
        if self._inflater.unconsumed_tail:
            return self._inflater.unconsumed_tail
        count = min(_CHUNK_BYTES, self.end - self._file_position)
        chunk = self._read_file(self._file_position, count)
        self._file_position += len(chunk)
        return chunk

    def _inflate(self, count: int) -> bytes:
        """Return the next `count` inflated bytes, or fewer at the end."""
        pieces = []
        while count and not self._inflater.eof:
            chunk = self._next_compressed_chunk()
            piece = self._inflater.decompress(chunk, count)
            if not chunk and not piece:  # the file is truncated
                break
            pieces.append(piece)
            count -= len(piece)
            self._offset += len(piece)
        return b"".join(pieces)

    def _inflate_up_to(self, offset: int) -> None:
        """Move to `offset`. A zlib stream can be read only forwards, so going back means starting again."""
        if offset < self._offset:
            self._rewind()
        while self._offset < offset:
            skipped = self._inflate(min(offset - self._offset, _CHUNK_BYTES))
            if not skipped:
                break

    def read(self, offset: int, count: int) -> bytes:
        """Return exactly `count` bytes from `offset` on."""
        if self.compressed:
            self._inflate_up_to(offset)
            data = self._inflate(count)
        else:
            data = self._read_file(self.start + offset, count)
        if len(data) < count:
            raise EOFError("a variable ends early")
        return data

    def check_not_truncated(self) -> None:
        if self.end > self.path.stat().st_size:
            raise EOFError("a variable ends early")

    def verify_checksum(self) -> None:
        """Inflate the rest, since zlib notices altered bytes only when it reaches the end."""
        while self.compressed and self._inflate(_CHUNK_BYTES):
            pass


class _Matrix:
    """The header of one array, which starts at `offset` in the record. `start`, `body` and `end` are offsets too."""

    def __init__(self, record: _Record, offset: int) -> None:
        element_type, length = record.unpack_tag(record.read(offset, _TAG_BYTES))
        if element_type != _MATRIX_TYPE:
            raise ValueError(f"an array was expected, but the data has type {element_type}")
        self.record = record
        self.start = offset + _TAG_BYTES
        self.end = self.start + length
        self.body = self.start  # it advances as the header is read, and stops at the numbers or members

        self.name = ""
        self.kind = "empty"
        self.flags = 0
        self.shape: tuple[int, ...] = (0, 0)
        if length:
            self._read_header()

    def _read_header(self) -> None:
        self.flags = self._read_integers()[0]
        if self.flags & _LOGICAL_FLAG:
            self.kind = "logical"
        else:
            self.kind = _CLASS_BY_CODE.get(self.flags & _CLASS_CODE_MASK, "unknown")
        self.shape = () if self.kind == "opaque" else self._read_integers()
        self.name_start = self.body
        self.name = self._read_element().decode("latin1")

        if self.kind == "opaque":  # a string, table, datetime or other object
            self._read_element()  # skip the name of its type system
            self.kind = self._read_element().decode("latin1")
        elif self.kind == "struct":
            self.fields = self._read_field_names()

    def _read_field_names(self) -> list[str]:
        """Return a struct's field names, which are stored with zeros that pad them to one width."""
        width = self._read_integers()[0]
        padded_names = self._read_element()
        names = []
        for start in range(0, len(padded_names), width or 1):
            padded_name = padded_names[start : start + width]
            name, _, _ = padded_name.partition(b"\0")
            names.append(name.decode())
        return names

    def _read_element(self) -> bytes:
        """Return the data of the header's next element."""
        tag = self.record.read(self.body, _TAG_BYTES)
        element_type, length = self.record.unpack_tag(tag)
        self.body += _TAG_BYTES

        # Up to four bytes may be packed into the tag's second half. The type's upper 16 bits then hold their number.
        packed_length = element_type >> 16
        if packed_length:
            return tag[4 : 4 + packed_length]

        if length > _MAX_HEADER_BYTES:
            raise ValueError(f"a variable's header claims {length:,} bytes")
        data = self.record.read(self.body, length)
        padding = -length % _TAG_BYTES
        self.body += length + padding
        return data

    def _read_integers(self) -> tuple[int, ...]:
        data = self._read_element()
        count = len(data) // 4
        return struct.unpack(f"{self.record.byte_order}{count}I", data)

    def _member_suffixes(self) -> Iterator[str]:
        """Yield the suffix of each member of a cell or struct, in the stored order."""
        size = math.prod(self.shape)
        if self.kind == "cell":
            yield from map(cell_suffix, range(size))
        elif self.fields:
            for index in range(size):
                for field in self.fields:
                    yield field_suffix(index, size, field)

    def _members(self) -> Iterator[tuple[str, Variable]]:
        self.record.check_not_truncated()
        offset = self.body
        for suffix in self._member_suffixes():
            member = _Matrix(self.record, offset)
            offset = member.end
            yield suffix, member.variable()

    def _load_alone(self) -> Any:
        """Return this member's data, by handing SciPy a file in which it is the only variable."""
        record = self.record
        body_length = self.end - self.body
        max_body_length = _MAX_BYTES_PER_ENTRY * math.prod(self.shape) + _CHUNK_BYTES
        if body_length > max_body_length:
            raise ValueError(f"an array of shape {self.shape} claims {body_length:,} bytes")

        flags_and_shape = record.read(self.start, self.name_start - self.start)
        name_element = record.pack_tag(_INT8_TYPE, 1) + b"x".ljust(_TAG_BYTES, b"\0")  # a member has no name
        header = flags_and_shape + name_element
        tag = record.pack_tag(_MATRIX_TYPE, len(header) + body_length)
        file = io.BytesIO(record.file_header + tag + header + record.read(self.body, body_length))
        record.verify_checksum()
        return _load_with_scipy(file, "x")

    def variable(self) -> Variable:
        if self.kind in ("cell", "struct"):
            return Variable(self.shape, self.kind, members=self._members)
        kind = "number" if self.kind in MATLAB_NUMBERS else self.kind
        is_complex = bool(self.flags & _COMPLEX_FLAG)
        return Variable(self.shape, kind, self._load_alone, is_complex)


def _load_with_scipy(source: Path | io.BytesIO, name: str) -> Any:
    from scipy.io import loadmat

    return loadmat(source, variable_names=[name])[name]


def v5_variables(path: Path) -> dict[str, Variable]:
    """Return the file's top-level variables."""
    with path.open("rb") as file:
        file_header = file.read(_FILE_HEADER_BYTES)
    if len(file_header) < _FILE_HEADER_BYTES or not file_header.endswith(_FILE_HEADER_ENDINGS):
        raise ValueError("its MATLAB header is not followed by the data that it announces")

    variables = {}
    file_size = path.stat().st_size
    start = _FILE_HEADER_BYTES
    while start < file_size:
        record = _Record(path, file_header, start)
        matrix = _Matrix(record, 0)
        if matrix.kind in MATLAB_NUMBERS:
            record.check_not_truncated()
        if matrix.name:  # the nameless one holds the contents of MATLAB's objects
            load = partial(_load_with_scipy, path, matrix.name)
            variables[matrix.name] = replace(matrix.variable(), load=load)
        start = record.end
    return variables
