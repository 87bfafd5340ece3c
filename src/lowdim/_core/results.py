"""What all results share: they print readably, and turn into plain data for JSON."""

import dataclasses
import decimal
import html
import math
from typing import Any

# The metadata of a field that a result prints, and leaves out of `to_dict`.
PRINTED_ONLY = {"to_dict": False}


class Result:
    """Base of the frozen dataclasses that functions return. Subclasses define ``__str__``."""

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data that is valid JSON.

        Returns
        -------
        dict
            By the fields' names. An infinite number becomes None.

        Examples
        --------
        >>> import lowdim
        >>> lowdim.plan(10_000, eps=0.2).to_dict()["n_components"]
        2206
        """
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        names = (field.name for field in fields if field.metadata != PRINTED_ONLY)
        return {name: plain(getattr(self, name)) for name in names if not name.startswith("_")}

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        first, *rest = html.escape(str(self)).splitlines()
        return "<br>".join([f"<b>{first}</b>", *rest])


def plain(value: Any) -> Any:
    """Turn results, arrays and tuples into dictionaries, lists and Python numbers."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def bound_text(bound: float, digits: int = 4) -> str:
    """An upper bound in a few digits, rounded up so that it stays one."""
    with decimal.localcontext(prec=digits, rounding=decimal.ROUND_CEILING):
        return f"{float(+decimal.Decimal(f'{bound:.12g}')):.{digits}g}"


def size_text(n_bytes: float) -> str:
    """A number of bytes as people say it, such as ``"492 MB"``."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.1f} TB"
