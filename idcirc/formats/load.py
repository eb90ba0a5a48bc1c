"""Opens whatever a command is given: a circuit file or a model in any format."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, BinaryIO

from idcirc.collector import without_collection
from idcirc.compiler.compiled import Model
from idcirc.errors import ModelError, Place, TooLargeError
from idcirc.formats.io.files import read_bytes, read_stream
from idcirc.formats.io.limits import MAX_CIRCUIT_BYTES, MAX_FILE_BYTES, check_limit

_ZIP = (b"PK\3\4", b"PK\5\6")


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model file as a Diagram, or a circuit file (whatever its name) as a Compiled.

    >>> [node.name for node in load("models/umbrella.id").decisions]
    ['G', 'B']
    """
    limit = MAX_CIRCUIT_BYTES if holds_circuit(path) else MAX_FILE_BYTES
    return _within_memory(lambda: read_bytes(path, limit), os.fspath(path))


def loads(source: str | Mapping[str, Any]) -> Model:
    """Read a model from its text, or from a mapping that is shaped like its YAML.

    A table in the mapping may be a NumPy array, with an axis for each parent and one for the
    states. The files of lookups lie in the current folder or below.

    >>> import numpy as np
    >>> coin = {"kind": "chance", "states": ["heads", "tails"], "table": np.full(2, 0.5)}
    >>> loads({"nodes": {"Coin": coin}})["Coin"].states
    ('heads', 'tails')
    """
    if isinstance(source, str):
        data = source.encode(errors="replace")
        check_limit(len(data), MAX_FILE_BYTES, "bytes of text", Place("<model>"))
        return _within_memory(lambda: data, "<model>")
    if not isinstance(source, Mapping):
        raise TypeError(f"expected a model's text or a mapping, not {type(source).__name__}")
    from idcirc.formats.native.yaml.mapping import read_mapping

    return read_mapping(source)


def load_stream(stream: BinaryIO, name: str) -> Model:
    head = stream.read(4)
    limit = MAX_CIRCUIT_BYTES if head in _ZIP else MAX_FILE_BYTES
    return _within_memory(lambda: head + read_stream(stream, name, limit), name)


def holds_circuit(path: str | os.PathLike[str]) -> bool:
    """Whether this is a regular file that starts as a circuit file does."""
    with suppress(OSError):
        if os.path.isfile(path):  # a pipe can be read only once
            with open(path, "rb") as stream:
                return stream.read(4) in _ZIP
    return False


def _within_memory(read: Callable[[], bytes], file: str) -> Model:
    with suppress(MemoryError):
        return _model(read(), file)
    raise TooLargeError("the machine ran out of memory while reading this file", Place(file))


@without_collection()
def _model(data: bytes, file: str) -> Model:
    try:
        return _read(data, file)
    except ModelError:
        from idcirc.formats.unread import refuse_by_name

        refuse_by_name(data, file)
        raise


def _read(data: bytes, file: str) -> Model:
    # A model would not have the name of the first member where a zip has it.
    if data[:4] in _ZIP or data[30:43] == b"manifest.json":
        from idcirc.formats.dc.circuit import read_compiled

        return read_compiled(data, file)
    if file.lower().endswith(".dc") and (len(data) < 4 or b"manifest.json" in data[:256]):
        raise ModelError(
            "the circuit file is damaged: it has been cut short; compile the model again",
            Place(file),
        )
    from idcirc.formats.registry import read_model

    return read_model(data, file)
