"""Arrow's view types, and the usual types that stand in for them."""

from typing import Any

import pyarrow as pa

from lowdim.formats.text.cells import is_list


def usual_type(kind: Any, differs: bool) -> Any:
    """The type without Arrow's views, which few of its functions support.

    If the column's type ``differs`` between files, dictionaries and lists get one form too.
    """
    types = pa.types
    if types.is_dictionary(kind):
        values = usual_type(kind.value_type, differs)
        return values if differs else pa.dictionary(kind.index_type, values, kind.ordered)
    if types.is_string_view(kind) or types.is_binary_view(kind):
        return pa.large_string() if types.is_string_view(kind) else pa.large_binary()
    if "view" not in str(kind) and not differs:
        return kind
    if is_list(kind) or types.is_list_view(kind) or types.is_large_list_view(kind):
        return pa.large_list(usual_type(kind.value_type, differs))
    if types.is_struct(kind):
        return pa.struct([each.with_type(usual_type(each.type, differs)) for each in kind])
    return kind


def as_type(column: Any, kind: Any) -> Any:
    try:
        return column.cast(kind)
    except pa.ArrowNotImplementedError:  # Older versions of Arrow cannot cast views.
        return pa.array(column.to_pylist(), kind)
