"""What records of batched arrays share: a length, and indexing as their arrays have it."""

import dataclasses
from typing import Any, ClassVar, Self

from ..backend import on_input_device


def as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)


class Batched:
    """A dataclass whose arrays begin with the axes ``batch_shape``, apart from ``_shared`` ones."""

    _shared: ClassVar[tuple[str, ...]] = ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes."""
        raise NotImplementedError

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} holds one problem, so it has no length.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def _selected(self, value: Any, index: tuple[Any, ...]) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(self._selected(part, index) for part in value)
        if isinstance(value, Batched):
            return value[
                (*index, *[slice(None)] * (len(value.batch_shape) - len(self.batch_shape)))
            ]
        if not hasattr(value, "shape"):
            return value
        return value[(*index, *[slice(None)] * (value.ndim - len(self.batch_shape)))]

    def _changes(self, index: tuple[Any, ...]) -> dict[str, Any]:
        record: Any = self
        names = (
            field.name for field in dataclasses.fields(record) if field.name not in self._shared
        )
        return {name: self._selected(getattr(self, name), index) for name in names}

    @on_input_device
    def __getitem__(self, index: Any) -> Self:
        record: Any = self
        return dataclasses.replace(record, **self._changes(as_tuple(index)))  # type: ignore[no-any-return]
