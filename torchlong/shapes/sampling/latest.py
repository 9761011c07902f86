"""What follows from the parameters alone, which stand still through an iteration."""

from collections.abc import Callable
from typing import Any, TypeVar

from torchlong.sampler.protocol import Values

T = TypeVar("T")


class Latest:
    """Keeps one result, for as long as it is asked with the very same tensors."""

    def __init__(self) -> None:
        self._given: Values = {}
        self._found: Any = None

    def of(self, parameters: Values, work: Callable[[Values], T]) -> T:
        same = parameters.keys() == self._given.keys() and all(
            x is parameters[name] and not x.requires_grad for name, x in self._given.items()
        )
        if self._found is None or not same:
            self._given, self._found = dict(parameters), work(parameters)
        return self._found
