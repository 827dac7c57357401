"""The stored form of results: a format version around their pickled state.

A change to any class that results hold, be it a new field or a new name, needs a new
`FORMAT`, an entry below that reads the old one, and a sample file in the tests.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle

FORMAT = 1

# Where a class that has moved now lives: (old module, old name) -> (module, name).
_MOVED: dict[tuple[str, str], tuple[str, str]] = {}
# For each older format, the function that brings loaded results up to the next.
_MIGRATIONS: dict[int, Callable[[Any], None]] = {}


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(*_MOVED.get((module, name), (module, name)))


def reduce(results: Any) -> tuple[Any, ...]:
    # Under protocol 5, arrays name a private function that NumPy has already moved once.
    return restore, (FORMAT, cloudpickle.dumps((type(results), vars(results)), protocol=4))


def restore(version: int, payload: bytes) -> Any:
    """Stored files name this function, so it can never move."""
    if version > FORMAT:
        raise ValueError(
            f"These results were saved in format {version}, and this qifsurvey reads up to "
            f"format {FORMAT}. Upgrade qifsurvey."
        )
    kind, state = _Reader(io.BytesIO(payload)).load()
    results = object.__new__(kind)
    vars(results).update(state)
    for old in range(version, FORMAT):
        _MIGRATIONS[old](results)
    return results
