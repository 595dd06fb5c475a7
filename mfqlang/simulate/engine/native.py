"""Structures that Python fills in, and that compiled code reads and writes through one pointer.

numba's own classes can't be cached, and its arrays count references at every call, which would cost more than an
event does. A `Struct` is a row of 8-byte fields, and a `Row` is a bare pointer. Nothing checks an index into a `Row`.
"""

from __future__ import annotations

import ctypes
import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast, get_args, get_origin, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, lower_setattr_generic, models, register_model

Item = TypeVar("Item")
Function = TypeVar("Function", bound=Callable[..., Any])
_SCALARS = {float: (types.float64, np.float64), int: (types.int64, np.int64), bool: (types.boolean, np.int64)}
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def native(function: Function) -> Function:
    """Compiled, and called only from compiled code."""
    # Left unset, `forceinline` is inherited from the first caller, which can make the compile several times as long.
    return cast(Function, numba.njit(forceinline=False, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """The same, for what nearly every event runs."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def version_of(module: str) -> int:
    """A number that changes with any file beside this module, or beside the given one.

    numba's cache watches only a function's own file, but it also tells apart what the function has captured.
    """
    files = sorted({file for name in (__file__, module) for file in Path(name).parent.glob("*.py")})
    return int(hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12], 16)


def entry_point(function: Callable[[int], int]) -> Callable[[int], int]:
    """Compiled at once, or loaded from the cache, and called from Python."""
    try:
        return cast(Callable[[int], int], numba.njit("int64(int64)", nogil=True, cache=True)(function))
    except (RuntimeError, OSError):  # no folder for the cache can be written
        return cast(Callable[[int], int], numba.njit("int64(int64)", nogil=True)(function))


def _address(array: Any) -> int:
    """Several times as quick as `array.ctypes.data`, which only an empty or a read-only array needs."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data)


class Row(Generic[Item]):
    """Numbers or structures in a row. In Python, such a field takes a list or an array."""

    def __getitem__(self, index: int) -> Item:
        raise NotImplementedError

    def __setitem__(self, index: int, value: Item) -> None:
        raise NotImplementedError


class Struct:
    """Its annotations are its fields, which start at 0. It keeps alive whatever they point to."""

    classes: ClassVar[dict[str, type[Struct]]] = {}
    fields: ClassVar[dict[str, tuple[int, Any]]]
    # What each `Row` holds. A search makes thousands of structures, so it is worked out once.
    _items: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls)
        cls.fields = {name: (place, hints[name]) for place, name in enumerate(cls.__annotations__)}
        cls._items = {name: next(iter(get_args(kind)), None) for name, (_, kind) in cls.fields.items()}
        Struct.classes[cls.__name__] = cls

    def __init__(self, **values: Any) -> None:
        vars(self).update(_words=np.zeros(len(self.fields), np.int64), _held={})
        self.set(**values)

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            setattr(self, name, value)

    def words(self) -> Any:
        """The fields themselves, as an array."""
        return vars(self)["_words"]

    def address(self) -> int:
        return _address(self.words())

    def array(self, name: str) -> Any:
        """What a `Row` field points to."""
        return vars(self)["_held"][name][0]

    def __setattr__(self, name: str, value: Any) -> None:
        (place, kind), own = self.fields[name], vars(self)
        if kind in (int, bool):
            own["_words"][place] = value
        elif kind is float:
            own["_words"].view(np.float64)[place] = value
        elif (item := self._items[name]) is None:
            own["_held"][name], own["_words"][place] = (value,), value.address()
        else:
            if item in _SCALARS:
                value = memory = np.ascontiguousarray(value, _SCALARS[item][1])
            else:
                value = list(cast(Iterable[Struct], value))
                memory = np.array([member.address() for member in value], np.int64)
            own["_held"][name], own["_words"][place] = (value, memory), _address(memory)

    def __getattr__(self, name: str) -> Any:
        if name not in self.fields:
            raise AttributeError(name)
        place, kind = self.fields[name]
        return kind(self.words().view(_SCALARS[kind][1])[place]) if kind in _SCALARS else self.array(name)


class _Pointer(types.Type):  # type: ignore[misc, unused-ignore]
    """numba's type of a `Struct`."""

    def __init__(self, struct: str) -> None:
        self.struct = struct
        super().__init__(f"Pointer({struct})")


def _numba_type(kind: Any) -> Any:
    if kind in _SCALARS:
        return _SCALARS[kind][0]
    return (
        types.CPointer(_numba_type(get_args(kind)[0])) if get_origin(kind) is Row else _Pointer(kind.__name__)
    )


def _field(context: Any, builder: Any, pointer: _Pointer, value: Any, name: str) -> tuple[Any, Any]:
    """A field's type and its address."""
    place, kind = Struct.classes[pointer.struct].fields[name]
    field = _numba_type(kind)
    address = builder.gep(value, [ir.Constant(ir.IntType(64), 8 * place)])
    return field, builder.bitcast(address, context.get_data_type(field).as_pointer())


class _Fields(AttributeTemplate):  # type: ignore[misc, unused-ignore]
    key = _Pointer

    def generic_resolve(self, pointer: _Pointer, name: str) -> Any:
        return _numba_type(Struct.classes[pointer.struct].fields[name][1])


def _load(context: Any, builder: Any, pointer: _Pointer, value: Any, name: str) -> Any:
    return context.unpack_value(builder, *_field(context, builder, pointer, value, name))


def _store(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    field, address = _field(context, builder, signature.args[0], arguments[0], name)
    context.pack_value(builder, field, context.cast(builder, arguments[1], signature.args[1], field), address)


register_model(_Pointer)(models.OpaqueModel)
infer_getattr(_Fields)
lower_getattr_generic(_Pointer)(_load)
lower_setattr_generic(_Pointer)(_store)


def at_address(struct: type[Item]) -> Callable[[int], Item]:
    """The compiled function that turns an address into this kind of structure."""
    pointer = _numba_type(struct)

    def typed(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(pointer))

        return pointer(types.int64), generate

    return cast(Callable[[int], Item], intrinsic(typed))


def _call(_: Any, function: Any, argument: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.IntType(64)])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1]])

    return types.float64(types.int64, types.int64), generate


# Calls the C function at an address, which takes one word and gives a double.
call = cast(Callable[[int, int], float], intrinsic(_call))
Callback = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64)


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0
