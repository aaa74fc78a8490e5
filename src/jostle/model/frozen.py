"""Containers that say how to change a model, when they are asked to change."""

from typing import NoReturn, TypeVar

Entry = TypeVar("Entry")


class FrozenError(AttributeError, TypeError, ValueError):
    """It is each of the errors that Python and pydantic raise for such an assignment."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "a Model is frozen, and cannot be changed. Model.replace returns a changed copy, as in "
            'model.replace({"species.A.count": 50}), and jostle.Builder(model) lets you add to one'
        )


def refuse(*_: object, **__: object) -> NoReturn:
    raise FrozenError


class FrozenDict(dict[str, Entry]):
    __setitem__ = __delitem__ = __ior__ = refuse
    update = pop = popitem = clear = setdefault = refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Entry]]]:
        return type(self), (dict(self),)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


class FrozenList(tuple[Entry, ...]):
    __setitem__ = __delitem__ = append = extend = refuse
