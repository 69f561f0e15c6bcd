"""The kinds of field that the schema is made of: how each is written, checked and read.

Reading takes two passes. `check` looks at types and shapes, and learns each named size the first
time that it meets it. Only then does `read` load the arrays, and look at their ranges.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vdastat.io import values
from vdastat.io.archive import ArchiveReader, ArchiveWriter, Damage


@dataclass(frozen=True)
class Source:
    """A file being read, and the sizes met so far."""

    archive: ArchiveReader
    sizes: dict[str, int] = field(default_factory=dict)

    def meet(self, size: str | int | None, found: int, where: str) -> None:
        expected = self.sizes.setdefault(size, found) if isinstance(size, str) else size
        require(expected in (None, found), f"{where} has {found} entries in place of {expected}")


def require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise Damage(otherwise)


class Field:
    """Any value of the user's. Subclasses are stricter."""

    def write(self, value: Any, archive: ArchiveWriter) -> Any:
        return values.encode(value, archive)

    def check(self, raw: Any, source: Source, where: str) -> None:
        """Raise Damage unless `raw` has the right type and shape."""

    def read(self, raw: Any, source: Source, where: str) -> Any:
        return values.decode(raw, source.archive)


class Flag(Field):
    def check(self, raw: Any, source: Source, where: str) -> None:
        require(isinstance(raw, bool), f"{where} is not true or false")


@dataclass(frozen=True)
class Text(Field):
    choices: Collection[str] = ()

    def check(self, raw: Any, source: Source, where: str) -> None:
        is_valid = isinstance(raw, str) and (not self.choices or raw in self.choices)
        require(is_valid, f"{where} cannot be {raw!r}")


@dataclass(frozen=True)
class Whole(Field):
    least: float = 0
    below: str | None = None  # the name of a size
    size: str | None = None  # the size that this number is

    def check(self, raw: Any, source: Source, where: str) -> None:
        require(type(raw) is int and raw >= self.least, f"{where} cannot be {raw!r}")
        source.meet(self.size, raw, where)

    def read(self, raw: Any, source: Source, where: str) -> Any:
        require(self.below is None or raw < source.sizes[self.below], f"{where} cannot be {raw}")
        return raw


class Magnitude(Field):
    """A finite number of at least 0."""

    def check(self, raw: Any, source: Source, where: str) -> None:
        require(type(raw) in (int, float) and 0 <= raw < math.inf, f"{where} cannot be {raw!r}")


class Real(Field):
    """A finite number."""

    def check(self, raw: Any, source: Source, where: str) -> None:
        require(type(raw) in (int, float) and math.isfinite(raw), f"{where} cannot be {raw!r}")


class Numbers(Field):
    """An array. Its shape has a name, a number or None (for any size) on each axis."""

    def __init__(
        self,
        dtype: Any,
        *shape: str | int | None,
        least: float = -math.inf,
        below: str | None = None,
        finite: bool = True,
    ) -> None:
        self.dtype, self.shape = np.dtype(dtype), shape
        self.least, self.below, self.finite = least, below, finite

    def write(self, value: Any, archive: ArchiveWriter) -> Any:
        return archive.add(np.asarray(value, self.dtype))

    def check(self, raw: Any, source: Source, where: str) -> None:
        shape, dtype = source.archive.header(raw)
        is_of_kind = dtype.kind == self.dtype.kind or (dtype.kind, self.dtype.kind) == ("i", "f")
        is_valid = is_of_kind and len(shape) == len(self.shape)
        require(is_valid, f"{where} cannot be an array of {dtype} with shape {shape}")
        for size, found in zip(self.shape, shape, strict=True):
            source.meet(size, found, where)

    def read(self, raw: Any, source: Source, where: str) -> Any:
        array = source.archive.array(raw).astype(self.dtype, copy=False)
        is_wrong = array < self.least
        if self.below is not None:
            is_wrong |= array >= source.sizes[self.below]
        if self.finite:
            is_wrong |= ~np.isfinite(array)
        require(not is_wrong.any(), f"{where} holds a value out of range")
        return array


def Positions(size: str, *shape: str | int | None) -> Numbers:
    """An array of positions in something of that `size`."""
    return Numbers(np.int64, *shape, least=0, below=size)


@dataclass(frozen=True)
class Optional(Field):
    present: Field

    def write(self, value: Any, archive: ArchiveWriter) -> Any:
        return None if value is None else self.present.write(value, archive)

    def check(self, raw: Any, source: Source, where: str) -> None:
        if raw is not None:
            self.present.check(raw, source, where)

    def read(self, raw: Any, source: Source, where: str) -> Any:
        return None if raw is None else self.present.read(raw, source, where)


@dataclass(frozen=True)
class ListOf(Field):
    item: Field
    size: str | None = None

    def write(self, value: Any, archive: ArchiveWriter) -> Any:
        return [self.item.write(each, archive) for each in value]

    def check(self, raw: Any, source: Source, where: str) -> None:
        require(isinstance(raw, list), f"{where} is not a list")
        source.meet(self.size, len(raw), where)
        for each in raw:
            self.item.check(each, source, where)

    def read(self, raw: Any, source: Source, where: str) -> Any:
        return [self.item.read(each, source, where) for each in raw]


@dataclass(frozen=True)
class ByName(Field):
    """A JSON object with any keys, and values of one kind."""

    item: Field

    def write(self, value: Any, archive: ArchiveWriter) -> Any:
        return {name: self.item.write(each, archive) for name, each in value.items()}

    def check(self, raw: Any, source: Source, where: str) -> None:
        require(isinstance(raw, dict), f"{where} is not an object")
        for each in raw.values():
            self.item.check(each, source, where)

    def read(self, raw: Any, source: Source, where: str) -> Any:
        return {name: self.item.read(each, source, where) for name, each in raw.items()}


class Record(Field):
    """A JSON object with just these fields, written from a dict or from an object's attributes."""

    def __init__(self, **fields: Field) -> None:
        self.fields: Mapping[str, Field] = fields

    def write(self, value: Any, archive: ArchiveWriter) -> Any:
        given = value if isinstance(value, dict) else vars(value)
        return {name: kind.write(given[name], archive) for name, kind in self.fields.items()}

    def check(self, raw: Any, source: Source, where: str) -> None:
        is_valid = isinstance(raw, dict) and raw.keys() == self.fields.keys()
        require(is_valid, f"{where} does not have the fields that it should")
        for name, kind in self.fields.items():
            kind.check(raw[name], source, f"{where}.{name}")

    def read(self, raw: Any, source: Source, where: str) -> Any:
        return {
            name: kind.read(raw[name], source, f"{where}.{name}")
            for name, kind in self.fields.items()
        }


@dataclass(frozen=True)
class OneOf(Field):
    """A name and the record that goes with that name, written from a pair and read as one."""

    records: Callable[[], Mapping[str, Record]]

    def write(self, value: Any, archive: ArchiveWriter) -> Any:
        name, record = value
        return {"name": name, "learned": self.records()[name].write(record, archive)}

    def check(self, raw: Any, source: Source, where: str) -> None:
        Record(name=Text(self.records()), learned=Field()).check(raw, source, where)
        self._checked(raw, source, where)

    def _checked(self, raw: Any, source: Source, where: str) -> Source:
        """A source that knows this record's own sizes too. Another such record may have others."""
        own = Source(source.archive, dict(source.sizes))
        self.records()[raw["name"]].check(raw["learned"], own, f"{where}.{raw['name']}")
        return own

    def read(self, raw: Any, source: Source, where: str) -> Any:
        name, source = raw["name"], self._checked(raw, source, where)
        return name, self.records()[name].read(raw["learned"], source, f"{where}.{name}")
