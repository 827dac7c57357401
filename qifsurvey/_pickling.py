"""Two pieces that keep stored results small and readable by later releases."""

from __future__ import annotations

import pickle
from functools import cached_property
from typing import Any

import cloudpickle


class Uncached:
    """Leaves ``cached_property`` values out of copies and pickles."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }


class Foreign:
    """A user's object, such as a function in a formula, unpickled only when used.

    Such an object may not load under another Python. That must not stop the
    results that hold it from opening.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    @cached_property
    def value(self) -> Any:
        return pickle.loads(self._stored)

    def __getstate__(self) -> tuple[bytes]:
        loaded = "value" in vars(self)
        return (cloudpickle.dumps(self.value) if loaded else self._stored,)

    def __setstate__(self, state: tuple[bytes]) -> None:
        (self._stored,) = state
