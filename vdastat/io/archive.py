"""The container: a zip of `model.json` and NumPy arrays, read without trusting its headers."""

import io
import json
import math
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from vdastat.array_types import Array

_DOCUMENT = "model.json"
_LARGEST_DOCUMENT = 1 << 30
_BEST_COMPRESSION = 1032  # deflate can do no better
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


class Damage(Exception):
    """What is wrong with a file, in a few words."""


class ArchiveWriter:
    """Collects the arrays of a model file, and then writes the zip."""

    def __init__(self) -> None:
        self.members: dict[str, bytes] = {}

    def add(self, array: Array) -> dict[str, Any]:
        """Store an array, and return what stands for it in the JSON."""
        np.save(content := io.BytesIO(), array, allow_pickle=False)
        self.members[name := f"arrays/{len(self.members)}.npy"] = content.getvalue()
        return {"type": "array", "file": name, "crc": zlib.crc32(self.members[name])}

    def write(self, document: dict[str, Any], file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
            for name, content in self.members.items():
                archive.writestr(name, content)


class ArchiveReader:
    """Reads the arrays of a model file, each only once its header has been checked."""

    def __init__(self, file: IO[bytes]) -> None:
        size = file.seek(0, io.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        self._arrays: dict[str, Array] = {}
        self._added: set[str] = set()
        members = self._zip.infolist()
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise Damage("it uses an unknown compression")
        if sum(member.file_size for member in members) > _BEST_COMPRESSION * size:
            raise Damage("it claims to hold more than a file of its size can")

    def document(self) -> Any:
        if self._zip.getinfo(_DOCUMENT).file_size > _LARGEST_DOCUMENT:
            raise Damage(f"{_DOCUMENT} is too large")
        return json.loads(self._zip.read(_DOCUMENT))

    def add(self, array: Array) -> dict[str, Any]:
        """Hold an array that a migration has worked out, as if the file had it."""
        self._added.add(name := f"migrated/{len(self._added)}")
        self._arrays[name] = array
        return {"type": "array", "file": name}

    def header(self, reference: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
        """An array's shape and type, checked against the bytes that are really there."""
        if (name := reference["file"]) in self._added:
            return self._arrays[name].shape, self._arrays[name].dtype
        member = self._zip.getinfo(name)
        if reference.get("crc", member.CRC) != member.CRC:
            raise Damage(f"{member.filename} is not the array that was saved")
        with self._zip.open(member) as stream:
            shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)](stream)
            stored = member.file_size - stream.tell()
        fits = math.prod(shape) * dtype.itemsize == stored and min(shape, default=0) >= 0
        if dtype.kind not in "biufU" or dtype.itemsize == 0 or not fits:
            raise Damage(f"the header of {member.filename} does not match its contents")
        return shape, dtype

    def array(self, reference: Any) -> Array:
        if (name := reference["file"]) not in self._arrays:
            self.header(reference)
            self._arrays[name] = np.load(io.BytesIO(self._zip.read(name)), allow_pickle=False)
        return self._arrays[name]
