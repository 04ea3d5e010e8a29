"""Passing a tree of named tuples to kernels by reference.

Numba passes a tuple by value and counts a reference to each array in it. With some seventy arrays, that
costs more than the arithmetic, and slows compiling too. A handle is one pointer to a table
of addresses and shapes, from which a kernel loads only the fields that it uses.
"""

from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numba.np.arrayobj import populate_array

Tree = TypeVar("Tree", bound=tuple[Any, ...])


class HandleType(types.Type):
    def __init__(self, name: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        """Each field has a name, a type, and the index of its first word in the table."""
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self.fields

    def __hash__(self) -> int:
        return hash(self.name)  # the whole key takes a millisecond


_TYPES: dict[Any, HandleType] = {}


class Handle(int):
    """The table's address. It keeps the table and the tree alive."""

    kind: HandleType
    owned: Any


def handle(tree: Tree) -> Tree:
    """Kernels use the result as they would the tree. Arrays must be C-contiguous."""
    if numba.config.DISABLE_JIT:
        return tree
    words: list[int] = []
    firsts, owned = [], []
    for member in tree:
        value: Any = handle(member) if isinstance(member, tuple) else member
        firsts.append(len(words))
        owned.append(value)
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise ValueError(f"an array in {type(tree).__name__} is not C-contiguous")
            words += [value.ctypes.data, *value.shape]
        elif isinstance(value, np.void):
            words.append(cast(Any, value.base).ctypes.data)
        else:
            words.append(int(np.float64(value).view(np.int64)) if isinstance(value, float) else int(value))
    # Typing is slow, and new optics are taken on between two strokes, so it is done once for each kind of tree.
    key = type(tree), *((type(v), getattr(v, "dtype", getattr(v, "kind", None)), getattr(v, "ndim", 0)) for v in owned)
    if key not in _TYPES:
        fields = zip(cast(Any, tree)._fields, map(numba.typeof, owned), firsts, strict=True)
        _TYPES[key] = HandleType(type(tree).__name__, tuple(fields))
    table = np.array(words, np.int64)
    result = Handle(table.ctypes.data)
    result.kind, result.owned = _TYPES[key], (table, owned)
    return cast(Tree, result)


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: HandleType) -> None:
        super().__init__(manager, kind, cgutils.intp_t)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = HandleType

    def generic_resolve(self, kind: HandleType, name: str) -> Any:
        return next((member for field, member, _ in kind.fields if field == name), None)


def _unbox(_kind: HandleType, value: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_longlong(value))


def _load_field(context: Any, builder: Any, kind: HandleType, address: Any, name: str) -> Any:
    member, first = next((member, first) for field, member, first in kind.fields if field == name)
    table = builder.inttoptr(address, cgutils.intp_t.as_pointer())

    def word(index: int) -> Any:
        loaded = builder.load(builder.gep(table, [cgutils.intp_t(first + index)]))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops can hoist it
        return loaded

    if isinstance(member, types.Array):
        array = context.make_array(member)(context, builder)
        shape = [word(1 + axis) for axis in range(member.ndim)]
        strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(member.dtype)))]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        populate_array(array, builder.inttoptr(word(0), array.data.type), shape, strides, strides[-1], meminfo=None)
        return array._getvalue()
    if isinstance(member, types.Record):
        return builder.inttoptr(word(0), context.get_value_type(member))
    if isinstance(member, types.Float):
        return builder.bitcast(word(0), context.get_value_type(member))
    return word(0) if isinstance(member, HandleType) else context.cast(builder, word(0), types.int64, member)


typeof_impl.register(Handle)(lambda value, _context: value.kind)
register_model(HandleType)(_Model)
infer_getattr(_Fields)
unbox(HandleType)(_unbox)
lower_getattr_generic(HandleType)(_load_field)
