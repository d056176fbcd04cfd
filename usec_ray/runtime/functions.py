"""Users' functions on their way to other processes."""

from __future__ import annotations

import hashlib
import pickle
from dataclasses import dataclass, replace
from functools import cached_property

from usec_ray.runtime.wire import pickle_foreign
from usec_ray.steps.operation import RowFunction, function_name

_FUNCTIONS_KEPT = 16


@dataclass(frozen=True)
class Code:
    """A pickled function. It is pickled at every use, since a closure may change, but sent only once."""

    digest: bytes
    name: str
    body: bytes | None

    @classmethod
    def of(cls, function: RowFunction) -> Code:
        name = function_name(function)
        body = pickle_foreign(function, f"The function {name}", None)
        return cls(hashlib.sha256(body).digest()[:16], name, body)

    def abridged(self) -> Code:
        return replace(self, body=None)

    @cached_property
    def function(self) -> RowFunction:
        assert self.body is not None
        function: RowFunction = pickle.loads(self.body)
        return function


class FunctionCache:
    """The functions that were used last. Two caches that see the same uses hold the same functions."""

    def __init__(self) -> None:
        self._codes: dict[bytes, Code] = {}

    def use(self, code: Code) -> Code | None:
        """Return the copy that was kept from an earlier use, if there is one."""
        known = self._codes.pop(code.digest, None)
        if known is not None or code.body is not None:
            self._codes[code.digest] = known or code
        if len(self._codes) > _FUNCTIONS_KEPT:
            del self._codes[next(iter(self._codes))]
        return known
