"""State that Python and the kernels share. This module does not load Numba."""

import inspect
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np

Saved = dict[str, bytes]


class Part:
    """An object whose attributes kernels read and write, just as Python does.

    Annotate each attribute. A `float`, `int` or `bool` starts at zero, and may change. Anything else is set
    once, in `__init__`: an array, another part, a list of parts of one kind, or a named tuple of constants.

    >>> class Counter(Part):
    ...     total: float
    >>> one, other = Counter(), Counter()
    >>> one.total += 1.5
    >>> other.restore(one.save())
    >>> other.total
    1.5
    """

    scalars: ClassVar[dict[str, type]]
    members: ClassVar[tuple[str, ...]]
    cells: Any  # the scalars, as 64-bit words
    _views: dict[type, Any]

    def __init_subclass__(cls) -> None:
        annotations = inspect.get_annotations(cls)
        cls.scalars = {name: kind for name, kind in annotations.items() if kind in (float, int, bool)}
        cls.members = tuple(name for name in annotations if name not in cls.scalars)
        for index, (name, kind) in enumerate(cls.scalars.items()):
            setattr(cls, name, _scalar(index, kind))

    def __new__(cls, *_arguments: Any, **_options: Any) -> Self:
        part = super().__new__(cls)
        part.cells = np.zeros(len(cls.scalars) + 1, np.int64)
        part._views = {float: part.cells.view(np.float64).data, int: part.cells.data, bool: part.cells.data}
        return part

    def memory(self, prefix: str = "") -> Iterator[tuple[str, memoryview]]:
        """The writable bytes of all that can change, by name."""
        yield prefix + "scalars", self.cells.view(np.uint8).data
        for name in self.members:
            member = getattr(self, name)
            if isinstance(member, np.ndarray):
                yield prefix + name, member.reshape(-1).view(np.uint8).data
            elif isinstance(member, Part):
                yield from member.memory(f"{prefix}{name}.")
            elif isinstance(member, list):
                for index, part in enumerate(member):
                    yield from part.memory(f"{prefix}{name}.{index}.")

    def save(self) -> Saved:
        return {name: bytes(view) for name, view in self.memory()}

    def matches(self, saved: Saved) -> bool:
        return {name: len(data) for name, data in saved.items()} == {name: len(view) for name, view in self.memory()}

    def restore(self, saved: Saved) -> None:
        for name, view in self.memory():
            view[:] = saved[name]

    def copy_scalars(self, other: Self) -> None:
        self.cells[:] = other.cells

    def clear(self) -> None:
        for _, view in self.memory():
            view[:] = bytes(len(view))


def _scalar(index: int, kind: type) -> property:
    def read(part: Part) -> Any:
        return kind(part._views[kind][index])

    def write(part: Part, value: Any) -> None:
        part._views[kind][index] = kind(value)

    return property(read, write)
