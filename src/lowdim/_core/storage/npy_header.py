"""The check that comes before NumPy reads the header of a .npy file, whose length it trusts."""

from typing import IO

_LONGEST = 10_000  # Bytes. NumPy parses no longer header, but only says so once it has read it.


def require_short_header(file: IO[bytes], size: int, name: object) -> None:
    """``file`` has ``size`` bytes in all, and is left where it stands."""
    start, prefix = file.tell(), file.read(12)
    file.seek(start)
    width = 2 if prefix[6:7] == b"\x01" else 4
    claimed = int.from_bytes(prefix[8 : 8 + width], "little")
    if prefix.startswith(b"\x93NUMPY") and claimed > min(_LONGEST, size - start - 8 - width):
        limit = "the file" if claimed > size - start - 8 - width else "that of any plain array"
        raise ValueError(
            f"{name} is damaged or cut short: its header claims {claimed:,} bytes, and so is "
            f"longer than {limit}"
        )
