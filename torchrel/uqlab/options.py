"""UQ[py]Lab's nested dictionaries. Each key is taken once, and any that is left over is refused by name."""

from collections.abc import Mapping
from typing import Any

from torchrel.errors import InputError, unknown


class Options:
    def __init__(self, given: Any, path: str = "") -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"{path or 'the options'} must be a dictionary, got {type(given).__name__}")
        self._left = {str(key).casefold(): (key, value) for key, value in given.items()}
        self._path, self._known, self._groups = path, list[str](), list[Options]()

    def take(self, key: str, default: Any = None) -> Any:
        self._known.append(key)
        return self._left.pop(key.casefold(), (key, default))[1]

    def choice(self, key: str, meanings: Mapping[str, Any], default: str | None = None) -> Any:
        value, folded = self.take(key, default), {name.casefold(): meaning for name, meaning in meanings.items()}
        if str(value).casefold() not in folded:
            raise unknown(f"{self._path}[{key!r}]", value, meanings)
        return folded[str(value).casefold()]

    def group(self, key: str, value: Any = None) -> "Options":
        """The dictionary under a key, or ``value`` if that has been taken already."""
        self._groups.append(Options(self.take(key, {}) if value is None else value, f"{self._path}[{key!r}]"))
        return self._groups[-1]

    def close(self) -> None:
        for key, _ in self._left.values():
            known = ", ".join(dict.fromkeys(self._known))
            raise InputError(f"the option {self._path}[{key!r}] is not supported here; remove it. Supported: {known}")
        for group in self._groups:
            group.close()
