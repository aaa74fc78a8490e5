"""The state of engines and observers as plain data, whatever their fields.

Arrays are stored by the block of memory that they look at, so views of one block are views of one
block again, with the same alignment. Restoring needs objects of the same shape, freshly made: they
keep what belongs to the method, and the attributes that their class lists as `transient`.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from jostle.engine.base import Method
from jostle.kernels.space.meshes import Meshes
from jostle.kernels.space.panels import Panels
from jostle.model.model import Model
from jostle.schema.table import Table

_CACHE_LINE = 64
_SCAN_BYTES = 1 << 18
_SEQUENCES = {"list": list, "tuple": tuple}


class State(NamedTuple):
    nodes: list[Any]  # fit for JSON; they refer to each other by number, and the first is the root
    blocks: list[np.ndarray]  # bytes, without the zeros at their end


def capture(root: object, method: Method) -> State:
    """The blocks are no copies: use them before the engine moves on."""
    capturer = _Capturer(method)
    capturer.number(root, "state")
    return State(capturer.nodes, capturer.blocks)


def restore(state: State, fresh: object) -> None:
    """Put a state into objects like those that it was captured from."""
    _Restorer(state).value(0, fresh)


class _Capturer:
    def __init__(self, method: Method) -> None:
        self.nodes: list[Any] = []
        self.blocks: list[np.ndarray] = []
        self._shared = {id(value) for value in (method, *vars(method).values())}
        # An id stays unique only while its object is alive.
        self._seen: dict[int, tuple[int, object]] = {}
        self._block_nodes: dict[int, int] = {}

    def number(self, value: object, where: str) -> int:
        if id(value) not in self._seen:
            self._seen[id(value)] = (number := len(self.nodes)), value
            self.nodes.append(None)
            self.nodes[number] = self._node(value, where)
        return self._seen[id(value)][0]

    def _node(self, value: Any, where: str) -> list[Any]:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return ["plain", value]
        if isinstance(value, np.number | np.bool_):
            return ["scalar", value.dtype.str, value.tobytes().hex()]
        if kind is np.ndarray and not value.dtype.hasobject:
            return self._array(value, where)
        if kind in _SEQUENCES.values():
            return [kind.__name__, [self.number(one, f"{where}[]") for one in value]]
        if kind is dict:
            return ["dict", [[self.number(one, where) for one in pair] for pair in value.items()]]
        is_ours = kind.__module__.startswith("jostle.")
        if is_ours and isinstance(value, tuple) and not isinstance(value, Meshes | Panels):
            return ["named", kind.__module__, kind.__name__, self._fields(value._asdict(), where)]  # type: ignore[attr-defined]
        if (
            id(value) in self._shared
            or isinstance(value, Model | Table | Meshes | Panels)
            or callable(value)
        ):
            return ["kept", _name(value)]
        if is_ours and hasattr(value, "__dict__") and not getattr(value, "__slots__", ()):
            transient = getattr(value, "transient", ())
            fields = {name: one for name, one in vars(value).items() if name not in transient}
            return ["object", _name(value), self._fields(fields, where)]
        raise TypeError(f"{where} is a {kind.__name__}, which a checkpoint cannot hold")

    def _fields(self, fields: dict[str, Any], where: str) -> dict[str, int]:
        return {name: self.number(value, f"{where}.{name}") for name, value in fields.items()}

    def _array(self, array: np.ndarray, where: str) -> list[Any]:
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if id(owner) not in self._block_nodes:
            raw = owner.ravel(order="K").view(np.uint8)
            if raw.size and raw.ctypes.data != owner.ctypes.data:
                raise TypeError(
                    f"{where} looks at scattered memory, which a checkpoint cannot hold"
                )
            self._block_nodes[id(owner)] = len(self.nodes)
            self.nodes.append(["block", len(self.blocks), raw.size, raw.ctypes.data % _CACHE_LINE])
            self.blocks.append(_without_last_zeros(raw))
        offset = array.ctypes.data - owner.ctypes.data if array.size else 0
        layout = _described(array.dtype), array.shape, array.strides, array.flags.writeable
        return ["array", self._block_nodes[id(owner)], offset, *layout]


class _Restorer:
    def __init__(self, state: State) -> None:
        self._state = state
        self._made: dict[int, Any] = {}

    def value(self, number: int, fresh: Any = None) -> Any:
        if number not in self._made:
            self._made[number] = self._make(number, fresh)
        return self._made[number]

    def _make(self, number: int, fresh: Any) -> Any:
        match self._state.nodes[number]:
            case ["plain", value]:
                return value
            case ["scalar", dtype, digits]:
                return np.frombuffer(bytes.fromhex(digits), dtype)[0]
            case ["block", index, size, alignment]:
                # Pages beyond the stored bytes are not touched, and so cost no memory.
                room, stored = np.zeros(size + _CACHE_LINE, np.uint8), self._state.blocks[index]
                block = room[(alignment - room.ctypes.data) % _CACHE_LINE :][:size]
                block[: len(stored)] = stored
                return block
            case ["array", block, offset, dtype, shape, strides, writeable]:
                array = np.ndarray(shape, _dtype(dtype), self.value(block), offset, strides)
                array.flags.writeable = writeable
                return array
            case ["list" | "tuple" as kind, items]:
                like = dict(enumerate(fresh)) if isinstance(fresh, list | tuple) else {}
                return _SEQUENCES[kind](self.value(one, like.get(k)) for k, one in enumerate(items))
            case ["dict", pairs]:
                keyed = ((self.value(key), one) for key, one in pairs)
                return {key: self.value(one, (fresh or {}).get(key)) for key, one in keyed}
            case ["named", module, name, fields] if module.startswith("jostle."):
                return getattr(sys.modules[module], name)._make(self._values(fields, fresh))
            case ["kept", name] if name == _name(fresh):
                return fresh
            case ["object", name, fields] if name == _name(fresh):
                self._made[number] = fresh
                for field, value in zip(fields, self._values(fields, fresh), strict=True):
                    setattr(fresh, field, value)
                return fresh
            case node:
                raise TypeError(f"a checkpoint has {node[:2]} where a new run has {_name(fresh)}")

    def _values(self, fields: dict[str, int], fresh: Any) -> list[Any]:
        return [self.value(number, getattr(fresh, name, None)) for name, number in fields.items()]


def _name(value: object) -> str:
    return str(getattr(value, "__qualname__", type(value).__qualname__))


def _without_last_zeros(raw: np.ndarray) -> np.ndarray:
    """Buffers have room for the worst case, most of which is never used."""
    for start in reversed(range(0, raw.size, _SCAN_BYTES)):
        if (piece := raw[start : start + _SCAN_BYTES]).any():
            return raw[: start + len(piece.tobytes().rstrip(b"\0"))]
    return raw[:0]


def _described(dtype: np.dtype) -> Any:
    """Exactly, since Numba would compile anew for records that differ in any detail."""
    if dtype.subdtype:
        return [_described(dtype.base), dtype.shape]
    if dtype.fields is None:
        return dtype.str
    return {
        "names": [*dtype.fields],
        "formats": [_described(field[0]) for field in dtype.fields.values()],
        "offsets": [field[1] for field in dtype.fields.values()],
        "itemsize": dtype.itemsize,
        "aligned": dtype.isalignedstruct,
    }


def _dtype(described: Any) -> np.dtype:
    if isinstance(described, list):
        described = _dtype(described[0]), tuple(described[1])
    elif isinstance(described, dict):
        described = described | {"formats": [*map(_dtype, described["formats"])]}
    dtype: np.dtype = np.dtype(described)
    if dtype.hasobject:
        raise TypeError("a checkpoint holds numbers, and no Python objects")
    return dtype
