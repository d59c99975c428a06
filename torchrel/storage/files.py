"""Writing that leaves a whole file or none, and the check of a format's version."""

import os
import uuid
from pathlib import Path
from typing import Any

from torchrel.errors import InputError


def write_atomically(path: Path, content: bytes | str) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); choose another place") from None


def require_format(found: Any, known: int) -> None:
    if found != known:
        raise InputError(f"it has format {found!r} and this torchrel reads format {known}; upgrade torchrel")
