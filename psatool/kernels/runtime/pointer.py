"""Pass a named tuple of arrays by address.

Numba passes tuples by value, and each array is up to 15 words. For the fit's tuples that is
hundreds of words a call, which cost more than the arithmetic and most of the compile time.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from psatool.kernels.runtime.access import holds


class _Pointer(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"pointer to {record}")

    @property
    def mangling_args(self) -> tuple[str, tuple[int]]:
        return "pointer", (self._code,)


@register_model(_Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Pointer) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


def _field(kind: _Pointer, name: str) -> tuple[int, Any]:
    """A field's index and Numba type. A nested named tuple is given as a pointer too."""
    place = kind.record.fields.index(name)
    member = kind.record.types[place]
    return place, _Pointer(member) if isinstance(member, types.BaseNamedTuple) else member


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, kind: _Pointer, name: str) -> Any:
        return _field(kind, name)[1] if name in kind.record.fields else None


@lower_getattr_generic(_Pointer)
def _load_field(context: Any, builder: Any, kind: _Pointer, pointer: Any, name: str) -> Any:
    place, member = _field(kind, name)
    address = cgutils.gep_inbounds(builder, pointer, 0, place)
    return address if isinstance(member, _Pointer) else holds(builder.load(address), "field")


@intrinsic
def by_pointer(_: Any, record: Any) -> Any:
    """A pointer with the named tuple's fields, valid until the calling function returns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once_value(builder, args[0])

    return _Pointer(record)(record), emit
