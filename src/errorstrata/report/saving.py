"""Files are written whole or not at all, and never over the data."""

import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from errorstrata.errors import InputError


def refuse_input(target: Path, sources: Sequence[str | Path]) -> None:
    if any(os.path.exists(target) and os.path.exists(source) and target.samefile(source) for source in sources):
        raise InputError(f"{target} is the input, and would be lost. Write to another file.")


def write_whole(target: Path, content: bytes) -> None:
    temporary = target.parent / f".errorstrata-{secrets.token_hex(6)}.tmp"
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{target} cannot be written: {reason}. Check the folder, and close the file if it is open."
        ) from None
    finally:
        with suppress(OSError, ValueError):
            temporary.unlink()
