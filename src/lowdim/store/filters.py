"""Turns a user's ``where`` into a function that finds its rows. It is data, and never SQL."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim.store.fields import LONGEST_ORDERED, FieldIndex, field_key, value_key
from lowdim.store.records import MOST_NESTING, json_value

Condition: TypeAlias = Callable[[FieldIndex], Array]  # It gives a new mask of the rows.

_COMPARISONS = ("$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$in", "$nin")
_LAST = b"\xff"  # Above every type's letter, and no part of any text.


def condition_of(where: Any, depth: int = 0) -> Condition:
    """All the items of ``where`` must hold."""
    if not isinstance(where, Mapping):
        raise TypeError(f"a filter must be a dict, such as {{'year': 2020}}, got {where!r:.60}")
    if depth > MOST_NESTING:
        raise ValueError(f"$and and $or may be nested {MOST_NESTING} deep at most")
    parts = []
    for name, given in where.items():
        if not isinstance(name, str):
            raise TypeError(f"the name of a field is a string, got {name!r:.60}")
        if name in ("$and", "$or"):
            inner = [condition_of(each, depth + 1) for each in _items(name, given)]
            parts.append(_all_of(inner) if name == "$and" else _any_of(inner))
        elif name.startswith("$"):
            raise ValueError(
                f"a filter has the operator {name!r:.60} where a field, $and or $or should be"
            )
        elif not isinstance(given, Mapping):
            parts.append(_comparison(name, "$eq", given))
        elif given:
            parts += [_comparison(name, *each) for each in given.items()]
        else:
            raise ValueError(f"the filter on {name!r:.60} has no operator")
    return _all_of(parts)


def _comparison(name: str, operator: Any, given: Any) -> Condition:
    if operator not in _COMPARISONS:
        raise ValueError(
            f"the filter on {name!r:.60} has the unknown operator {operator!r:.60}; use one of "
            + ", ".join(_COMPARISONS)
        )
    is_listed = operator in ("$in", "$nin")
    values = [_scalar(name, each) for each in (_items(operator, given) if is_listed else [given])]
    if operator in ("$eq", "$in"):
        return _one_of(name, values)
    if operator in ("$ne", "$nin"):
        return _negated(_one_of(name, values))
    value = values[0]
    if value is None or isinstance(value, bool):
        raise TypeError(f"{operator} on {name!r:.60} needs a number or text, got {value}")
    field, key = field_key(name), value_key(value)
    if len(key) > 1 + LONGEST_ORDERED:
        raise ValueError(
            f"{operator} on {name!r:.60} takes text of {LONGEST_ORDERED} bytes at most"
        )
    edge = field + key + b"\0" * (operator in ("$gt", "$lte"))  # That is the very next key.
    first, end = (field + bytes([key[0] + step]) for step in (0, 1))  # Of the value's type.
    bounds = [edge, end] if operator in ("$gt", "$gte") else [first, edge]
    return lambda fields: fields.rows_within(bounds)


def _one_of(name: str, values: list[Any]) -> Condition:
    """As in MongoDB, a row without the field equals None."""
    field = field_key(name)
    keys = sorted({field + value_key(value) for value in values})
    bounds = [bound for key in keys for bound in (key, key + b"\0")]
    if None not in values:
        return lambda fields: fields.rows_within(bounds)
    return lambda fields: fields.rows_within(bounds) | ~fields.rows_within([field, field + _LAST])


def _negated(condition: Condition) -> Condition:
    return lambda fields: ~condition(fields)


def _all_of(parts: list[Condition]) -> Condition:
    def rows(fields: FieldIndex) -> Array:
        mask = np.ones(fields.n_rows, bool)
        for part in parts:
            mask &= part(fields)
        return mask

    return parts[0] if len(parts) == 1 else rows


def _any_of(parts: list[Condition]) -> Condition:
    return _negated(_all_of([_negated(part) for part in parts]))


def _items(operator: str, given: Any) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or not hasattr(given, "__iter__"):
        raise TypeError(f"{operator} needs a list, got {given!r:.60}")
    return list(given)


def _scalar(name: str, given: Any) -> Any:
    try:
        value = json_value(given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"the filter on {name!r:.60}: {error}") from None
    if isinstance(value, list | dict):
        raise TypeError(
            f"the filter on {name!r:.60} compares with {value!r:.60}; give text, a number, a bool "
            "or None, and for a choice of several, $in"
        )
    return value
