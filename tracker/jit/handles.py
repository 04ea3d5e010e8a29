"""Passing parts to kernels by reference.

Numba passes a tuple by value, and counts a reference to each array in it. With a hundred arrays that costs
more than the arithmetic. A handle is one pointer to a table of addresses and shapes, from which a kernel
loads only what it uses. Word 0 of a part's table points to its scalars, and word 0 of a list's is its length.
"""

import operator
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

from tracker.jit.internals import AttributeTemplate
from tracker.jit.parts import Part

Shared = TypeVar("Shared")
_WORD = ir.IntType(64)
_SCALAR_TYPES = {float: types.float64, int: types.int64, bool: types.boolean}


class _Field(NamedTuple):
    name: str
    kind: Any
    word: int  # its first, in the table or among the scalars
    changes: bool  # whether it is among the scalars


class HandleType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: tuple[_Field, ...] = (), item: Any = None) -> None:
        """A list has the type of its `item`, and no fields."""
        self.fields, self.item = fields, item
        super().__init__(name)

    def field(self, name: str) -> _Field | None:
        return next((field for field in self.fields if field.name == name), None)

    @property
    def key(self) -> Any:
        return self.name, self.fields, self.item

    def __hash__(self) -> int:
        return hash(self.name)  # the whole key takes a millisecond


_TYPES: dict[Any, HandleType] = {}


class Handle(int):
    """The table's address. It keeps the table, and all that it points to, alive."""

    kind: HandleType
    owned: Any


def handle(shared: Shared) -> Shared:
    """What to give a kernel in place of a part, a list of parts or a named tuple."""
    if numba.config.DISABLE_JIT:
        return shared
    if isinstance(shared, list):
        items: list[Any] = [handle(item) for item in shared]
        return cast(Shared, _wrap([len(items), *items], HandleType(f"{items[0].kind}s", item=items[0].kind), items))
    if isinstance(shared, Part):
        if "_handle" not in vars(shared):
            vars(shared)["_handle"] = _table(shared, shared.members, shared.scalars, shared.cells)
        return cast(Shared, vars(shared)["_handle"])
    return cast(Shared, _table(shared, cast(Any, shared)._fields, {}, np.zeros(1, np.int64)))


def _table(shared: Any, names: tuple[str, ...], scalars: dict[str, type], cells: Any) -> Handle:
    words, firsts, values = [cells.ctypes.data], [], []
    for name in names:
        member = getattr(shared, name)
        value: Any = handle(member) if isinstance(member, tuple | list | Part) else member
        firsts.append(len(words))
        values.append(value)
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise ValueError(f"{type(shared).__name__}.{name} is not C-contiguous")
            words += [value.ctypes.data, *value.shape]
        else:
            words.append(int(np.float64(value).view(np.int64)) if isinstance(value, float) else int(value))
    # Typing is slow, and new optics are taken on between two strokes, so it is done once for each class.
    if type(shared) not in _TYPES:
        fields = [_Field(name, _SCALAR_TYPES[kind], word, True) for word, (name, kind) in enumerate(scalars.items())]
        fields += [_Field(*row, False) for row in zip(names, map(numba.typeof, values), firsts, strict=True)]
        _TYPES[type(shared)] = HandleType(type(shared).__name__, tuple(fields))
    return _wrap(words, _TYPES[type(shared)], (values, cells))


def _wrap(words: list[int], kind: HandleType, owned: Any) -> Handle:
    table = np.array(words, np.int64)
    result = Handle(table.ctypes.data)
    result.kind, result.owned = kind, (table, owned)
    return result


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: HandleType) -> None:
        super().__init__(manager, kind, _WORD)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = HandleType

    def generic_resolve(self, kind: HandleType, name: str) -> Any:
        field = kind.field(name)
        return field and field.kind


def _unbox(_kind: HandleType, value: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_longlong(value))


def _word(builder: Any, address: Any, index: Any) -> Any:
    loaded = builder.load(builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [index]))
    loaded.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops can hoist it
    return loaded


def _cell(context: Any, builder: Any, address: Any, field: _Field) -> tuple[Any, Any]:
    """Where a scalar is, and the type that it is stored as."""
    stored = types.float64 if field.kind == types.float64 else types.int64
    cells = builder.inttoptr(_word(builder, address, _WORD(0)), context.get_value_type(stored).as_pointer())
    return builder.gep(cells, [_WORD(field.word)]), stored


def _load_field(context: Any, builder: Any, kind: HandleType, address: Any, name: str) -> Any:
    field = cast(_Field, kind.field(name))
    member = field.kind
    if field.changes:
        pointer, stored = _cell(context, builder, address, field)
        return context.cast(builder, builder.load(pointer), stored, member)

    def word(index: int) -> Any:
        return _word(builder, address, _WORD(field.word + index))

    if isinstance(member, types.Array):
        array = context.make_array(member)(context, builder)
        shape = [word(1 + axis) for axis in range(member.ndim)]
        strides = [_WORD(context.get_abi_sizeof(context.get_data_type(member.dtype)))]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        data = builder.inttoptr(word(0), array.data.type)
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
        return array._getvalue()
    if isinstance(member, types.Float):
        return builder.bitcast(word(0), context.get_value_type(member))
    return word(0) if isinstance(member, HandleType) else context.cast(builder, word(0), types.int64, member)


def _store_field(context: Any, builder: Any, call: Any, arguments: Any, name: str) -> None:
    field = call.args[0].field(name)
    if not field.changes:
        raise TypeError(f"{call.args[0]}.{name} cannot be assigned")
    pointer, stored = _cell(context, builder, arguments[0], field)
    builder.store(context.cast(builder, arguments[1], call.args[1], stored), pointer)


def _type_length(parts: Any) -> Any:
    return types.int64 if isinstance(parts, HandleType) and parts.item else None


def _type_item(parts: Any, index: Any) -> Any:
    is_list = isinstance(parts, HandleType) and parts.item
    return parts.item(parts, types.int64) if is_list and isinstance(index, types.Integer) else None


def _load_length(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return _word(builder, arguments[0], _WORD(0))


def _load_item(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return _word(builder, arguments[0], builder.add(arguments[1], _WORD(1)))


typeof_impl.register(Handle)(lambda value, _context: value.kind)
register_model(HandleType)(_Model)
infer_getattr(_Fields)
unbox(HandleType)(_unbox)
lower_getattr_generic(HandleType)(_load_field)
lower_setattr_generic(HandleType)(_store_field)
type_callable(len)(lambda _context: _type_length)
type_callable(operator.getitem)(lambda _context: _type_item)
lower_builtin(len, HandleType)(_load_length)
lower_builtin(operator.getitem, HandleType, types.Integer)(_load_item)
