"""Hashes that are the same in every process, by which files in a folder are named."""

import hashlib
from collections.abc import Mapping, Set
from dataclasses import fields, is_dataclass
from numbers import Complex, Integral

import numpy as np

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.paulis import PauliTable

NAME_DIGITS = 32  # With 128 bits, two keys never share a file in practice.


class UnstableKeyError(TypeError):
    """A key holds an object that another process could not recognise."""


def file_name(key: object) -> str:
    """The digits that stand for a key in the name of a file."""
    return stable_hash(key).hex()[:NAME_DIGITS]


def stable_hash(key: object) -> bytes:
    """A hash of a key's content that, unlike ``hash``, is the same in every process.

    A key is made of None, numbers, text, bytes, arrays, tuples, lists, sets, mappings,
    dataclasses, and the package's tables of words, circuits and connectivities.
    """
    kind, content = _tagged(key)
    return hashlib.sha256(kind.encode() + b":" + content).digest()


def _tagged(key: object) -> tuple[str, bytes]:
    if key is None or isinstance(key, bool | np.bool_):
        return "constant", str(key).encode()
    if isinstance(key, Integral):
        return "integer", str(int(key)).encode()
    if isinstance(key, Complex):
        return "number", repr(complex(key)).encode()
    if isinstance(key, str):
        return "text", key.encode(errors="surrogatepass")
    if isinstance(key, bytes):
        return "bytes", key
    if isinstance(key, np.ndarray) and not key.dtype.hasobject:
        return f"array {key.dtype.str} {key.shape}", key.tobytes()
    if isinstance(key, tuple | list):
        return "sequence", b"".join(map(stable_hash, key))
    if isinstance(key, Set | Mapping):
        items = key.items() if isinstance(key, Mapping) else key
        return "set", b"".join(sorted(map(stable_hash, items)))
    return type(key).__name__, stable_hash(_content(key))


def _content(key: object) -> object:
    if isinstance(key, PauliTable):
        return key.wires, key.x, key.z
    if isinstance(key, ReadoutCircuit):
        return key.cliffords, key.edges
    if isinstance(key, Connectivity):
        return key.wires, key.edges, key.errors, key.readout_errors
    if is_dataclass(key) and not isinstance(key, type):
        return {field.name: getattr(key, field.name) for field in fields(key)}
    raise UnstableKeyError(f"{key!r:.80} cannot be recognised in another process")
