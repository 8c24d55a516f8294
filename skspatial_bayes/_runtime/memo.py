"""A cache that is never saved."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

Value = TypeVar("Value")


@dataclass
class Memo:
    """Remembers the last result of each kind, for the next model that asks the same question."""

    _last: dict[str, tuple[Hashable, Any]] = field(default_factory=dict)

    def get(self, kind: str, key: Hashable, compute: Callable[[], Value]) -> Value:
        known = self._last.get(kind)
        if known is None or known[0] != key:
            known = self._last[kind] = key, compute()
        return known[1]

    def forget(self, kind: str) -> None:
        self._last.pop(kind, None)

    def clear(self) -> None:
        self._last.clear()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()  # trees cannot be pickled, and the rest is quicker to redo than to send
