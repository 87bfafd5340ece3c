"""Checks of scalar arguments. Each returns the plain Python value, or quotes the bad one."""

import math
import numbers
from collections.abc import Collection

from lowdim._core.running import machine


def count(name: str, value: object, *, minimum: int = 1, maximum: int = 2**63 - 1) -> int:
    """Accept a whole number in a range. A float such as ``1e6`` counts as one."""
    if type(value) is int and minimum <= value <= maximum:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    whole = int(value) if isinstance(value, numbers.Integral) else int(float(value))
    if whole < minimum:
        raise ValueError(f"{name} must be at least {minimum:,}, got {whole}")
    if whole > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {whole}")
    return whole


def seed(value: object) -> int:
    """Accept a key of the random generator."""
    return count("seed", value, minimum=0, maximum=2**64 - 1)


def number(name: str, value: object) -> float:
    """Accept a finite real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if (isinstance(value, int) and abs(value) >= 2**1023) or not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value!s:.30}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Accept a finite number above zero."""
    checked = number(name, value)
    if checked <= 0:
        raise ValueError(f"{name} must be above 0, got {value}")
    return checked


def fraction(name: str, value: object) -> float:
    """Accept a number strictly between 0 and 1."""
    checked = number(name, value)
    if not 0 < checked < 1:
        raise ValueError(f"{name} must be above 0 and below 1, got {value}")
    return checked


def probability(name: str, value: object) -> float:
    """Accept a number above 0, up to and including 1."""
    checked = number(name, value)
    if not 0 < checked <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, got {value}")
    return checked


def flag(name: str, value: object) -> bool:
    """Accept a truth value, and not a string such as ``"no"``, which Python takes as true."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Accept one of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def fits_in_memory(what: str, n_bytes: float, advice: str = "") -> None:
    """Refuse an allocation beyond the machine's or container's memory, before trying it."""
    if n_bytes < 2**26:
        return
    memory = machine.memory_bytes()
    if n_bytes > memory:
        raise ValueError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:,.1f} GB" + (f"; {advice}" if advice else "")
        )
