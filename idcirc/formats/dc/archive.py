"""The container of a `.dc` file: a zip of a manifest, pools of numbers, and their checksums.

Nothing is compressed or dated, so the bytes depend on the contents alone.
"""

from __future__ import annotations

import io
import json
import struct
import zlib
from collections.abc import Collection
from math import ceil, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from idcirc.circuit.blocks import Array
from idcirc.errors import ModelError, Place, TooLargeError
from idcirc.formats.io.limits import MAX_CIRCUIT_BYTES, MAX_FILE_BYTES

if TYPE_CHECKING:
    import zipfile

FORMAT, VERSION = "idcirc", 2
# Someone may have zipped the parts again, with compression.
MAX_EXPANSION, _ALWAYS_ALLOWED = 100, 16 * 2**20

_MANIFEST, _CHECKSUMS = "manifest.json", "checksums.txt"
_HEADER = struct.Struct("<4s2xHH8xI4xHH")  # of a part: signature, flags, method and three lengths
_END = struct.Struct("<4s6xHIIH")  # signature, parts, the directory's length and start, a comment's
_POOLS = {"float64": "<f8", "int8": "|i1", "int16": "<i2", "int32": "<i4", "int64": "<i8"}
_MOST_PARTS = len(_POOLS) + 2


class Packer:
    """Gathers any number of arrays into one pool for each type."""

    def __init__(self) -> None:
        self._parts: dict[str, list[Array]] = {name: [] for name in _POOLS}
        self._lengths = dict.fromkeys(_POOLS, 0)

    def put(self, array: Array) -> list[str | int]:
        """Store the array, and return its manifest entry: its pool, offset and shape."""
        pool = f"int{8 * array.itemsize}" if array.dtype.kind == "i" else "float64"
        offset = self._lengths[pool]
        self._parts[pool].append(array.ravel())
        self._lengths[pool] += array.size
        return [pool, offset, *array.shape]

    def archive(self, manifest: dict[str, Any]) -> bytes:
        import zipfile

        text = json.dumps({"format": FORMAT, "version": VERSION, **manifest}, separators=(",", ":"))
        size = len(text) + sum(n * np.dtype(pool).itemsize for pool, n in self._lengths.items())
        if size > MAX_CIRCUIT_BYTES - 2**12 or len(text) > MAX_FILE_BYTES:
            raise TooLargeError(
                f"the circuit file would take {size / 2**20:,.0f} MiB, more than the format "
                "holds; ask the questions of the model itself"
            )
        members = {_MANIFEST: text.encode()}
        for pool, parts in self._parts.items():
            if parts:
                stream = io.BytesIO()
                np.save(stream, np.concatenate(parts, dtype=_POOLS[pool]), allow_pickle=False)
                members[f"{pool}.npy"] = stream.getvalue()
        members[_CHECKSUMS] = _checksums(members)
        output = io.BytesIO()
        with zipfile.ZipFile(output, "w") as archive:
            for name, content in members.items():
                entry = zipfile.ZipInfo(name)
                entry.create_system, entry.external_attr = 3, 0o100644 << 16  # even on Windows
                archive.writestr(entry, content)
        return output.getvalue()


class Pools:
    """Hands out the arrays that a Packer gathered, as read-only views."""

    def __init__(self, pools: dict[str, Array]) -> None:
        self._pools = pools
        # No number is used twice, so a small file cannot stand for a vast model.
        self._unused = sum(map(len, pools.values()))

    def take(self, entry: Any, kinds: str, axes: int) -> Array:
        name, offset, *shape = entry
        pool = self._pools[name]
        if pool.dtype.kind not in kinds or len(shape) != axes:
            raise ValueError("an array has the wrong type or shape")
        count = prod(map(natural, shape))
        self._unused -= count
        if natural(offset) + count > len(pool) or self._unused < 0:
            raise ValueError(f"an array lies outside {name}.npy, or on top of another")
        return pool[offset : offset + count].reshape(shape)


def natural(value: Any) -> int:
    if type(value) is not int or value < 0:
        raise ValueError(f"a count or an index is {value!r:.40}")
    return value


def unpack(data: bytes, file: str) -> tuple[dict[str, Any], Pools]:
    """Return the manifest and arrays. Damage raises ValueError; other faults, ModelError."""
    if members := _as_written(data):
        manifest = _manifest(members[_MANIFEST], file)
    else:
        manifest, members = _unzipped(data, file)
    pools = {pool: _pool(members[f"{pool}.npy"], pool) for pool in _pools_among(members)}
    return manifest, Pools(pools)


def _pools_among(names: Collection[str]) -> list[str]:
    return [pool for pool in _POOLS if f"{pool}.npy" in names]


def _as_written(data: bytes) -> dict[str, bytes] | None:
    """Return the parts of an intact file as `Packer` lays it out, and None for any other.

    Loading `zipfile` would take as long as answering a question about a small model.
    """
    parts: list[tuple[str, bytes]] = []
    at = 0
    while (
        data.startswith(b"PK\3\4", at)
        and at + _HEADER.size <= len(data)
        and len(parts) < _MOST_PARTS
    ):
        _, flags, method, size, name, extra = _HEADER.unpack_from(data, at)
        if flags or method or extra:
            return None
        start = at + _HEADER.size + name
        parts.append((data[start - name : start].decode("latin-1"), data[start : start + size]))
        at = start + size
    directory, members = len(data) - _END.size - at, dict(parts[:-1])
    names = [_MANIFEST, *(f"{pool}.npy" for pool in _pools_among(members)), _CHECKSUMS]
    intact = (
        directory > 0
        and _END.unpack(data[-_END.size :]) == (b"PK\5\6", len(parts), directory, at, 0)
        and [name for name, _ in parts] == names
        and len(members[_MANIFEST]) <= MAX_FILE_BYTES
        and parts[-1][1] == _checksums(members)
    )
    return members if intact else None


def _unzipped(data: bytes, file: str) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return the manifest and the parts of a file that was zipped again, or say what is wrong."""
    import zipfile

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if _MANIFEST not in (names := archive.namelist()):
                raise ModelError(
                    f"this is a zip archive, but not a circuit file: it has no {_MANIFEST}; "
                    "if it holds a model, unpack it first",
                    Place(file),
                )
            _check_expansion(archive, len(data), file)
            members = {_MANIFEST: _member(archive, _MANIFEST)}
            manifest = _manifest(members[_MANIFEST], file)
            pools = [f"{pool}.npy" for pool in _pools_among(names)]
            if sorted(names) != sorted([_MANIFEST, _CHECKSUMS, *pools]):
                raise ValueError("a part is missing, repeated or unknown")
            members |= {name: _member(archive, name) for name in pools}
            if _member(archive, _CHECKSUMS) != _checksums(members):
                raise ValueError("its checksums do not match, so it has been altered")
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OverflowError):
        raise ValueError("it has been cut short or altered") from None
    return manifest, members


def _check_expansion(archive: zipfile.ZipFile, size: int, file: str) -> None:
    total = sum(entry.file_size for entry in archive.infolist())
    limit = min(MAX_CIRCUIT_BYTES, max(_ALWAYS_ALLOWED, MAX_EXPANSION * size))
    if total <= limit:
        total, limit = archive.getinfo(_MANIFEST).file_size, MAX_FILE_BYTES
    if total > limit:
        raise ModelError(
            f"the circuit file would expand to {ceil(total / 2**20):,} MiB, and the limit for this "
            f"one is {limit / 2**20:,.0f} MiB",
            Place(file),
        )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    import zipfile

    entry = archive.getinfo(name)
    encrypted = entry.flag_bits & 1
    if encrypted or entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is encrypted, or compressed by an unusual method")
    if entry.header_offset < 0:
        raise zipfile.BadZipFile
    with archive.open(entry) as stream:
        return stream.read(entry.file_size + 1)  # without a count, it would inflate all there is


def _manifest(content: bytes, file: str) -> dict[str, Any]:
    try:
        manifest = json.loads(content)
    except (ValueError, RecursionError):
        raise ValueError(f"{_MANIFEST} is not JSON") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ModelError("this is a zip archive, but not an idcirc circuit file", Place(file))
    version = natural(manifest.get("version"))
    if version > VERSION:
        raise ModelError(
            f"this circuit file is from a newer idcirc: its format version is {version}, and this "
            f"one reads up to version {VERSION}; upgrade idcirc, or compile the model again",
            Place(file),
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}")
    return manifest


def _checksums(members: dict[str, bytes]) -> bytes:
    """Compute our own checksums, since a zip tool renews the zip's when a part is edited."""
    return "".join(f"{zlib.crc32(data):08x} {name}\n" for name, data in members.items()).encode()


def _pool(content: bytes, name: str) -> Array:
    """Read a pool. Its header must describe exactly its bytes, so it is compared, not parsed."""
    dtype = np.dtype(_POOLS[name])
    start = 10 + int.from_bytes(content[8:10], "little")
    count, spare = divmod(len(content) - start, dtype.itemsize)
    header = f"{{'descr': '{dtype.str}', 'fortran_order': False, 'shape': ({count},), }}"
    if spare or (content[:8], content[10:start].rstrip()) != (b"\x93NUMPY\1\0", header.encode()):
        raise ValueError(f"{name}.npy is not a plain array of {name}")
    return np.frombuffer(content, dtype, count, start)
