"""The node graph of a checkpoint of the first release, as namespaces, lists and arrays."""

import functools
from types import SimpleNamespace
from typing import Any

import numpy as np


def read_graph(nodes: list[Any], blocks: list[np.ndarray]) -> Any:
    """The root. An object or a named tuple becomes a namespace, with its class's name as `kind`."""

    @functools.cache
    def value(number: int) -> Any:
        match nodes[number]:
            case ["plain", plain]:
                return plain
            case ["scalar", dtype, digits]:
                return np.frombuffer(bytes.fromhex(digits), dtype)[0]
            case ["block", index, size, _]:
                block = np.zeros(size, np.uint8)  # the zeros at its end were left out
                block[: len(blocks[index])] = blocks[index]
                return block
            case ["array", block, offset, dtype, shape, strides, _]:
                return np.ndarray(shape, _dtype(dtype), value(block), offset, strides)
            case ["list" | "tuple", items]:
                return [*map(value, items)]
            case ["named", _, kind, fields] | ["object", kind, fields]:
                own = {name: value(one) for name, one in fields.items()}
                return SimpleNamespace(**own | {"kind": kind})
        return None  # tables of the method, which were not stored

    return value(0)


def _dtype(described: Any) -> np.dtype:
    if isinstance(described, list):
        described = _dtype(described[0]), tuple(described[1])
    elif isinstance(described, dict):
        described = described | {"formats": [*map(_dtype, described["formats"])]}
    dtype: np.dtype = np.dtype(described)
    if dtype.hasobject:
        raise TypeError("a checkpoint holds numbers, and no Python objects")
    return dtype
