"""Writing a model to a file, and reading one of any version."""

import contextlib
import hashlib
import io
import json
import os
import pathlib
import secrets
import shutil
from collections.abc import Iterator, Mapping
from typing import IO, Any

from vdastat.design.expression import Absent
from vdastat.errors import VDAError, warn
from vdastat.io import values
from vdastat.io.archive import ArchiveReader, ArchiveWriter
from vdastat.io.fields import Source, require
from vdastat.io.migrations import version1, version2, version3, version4
from vdastat.io.reading import model_from
from vdastat.io.schema import FORMAT, MODEL, VERSION
from vdastat.io.writing import sections_of
from vdastat.models.model import Model


class _TooNew(VDAError):
    """The file may be sound, but it comes from a later release."""


def checksum(document: Mapping[str, Any]) -> str:
    """Of the model and its context. It covers the arrays too, through their `crc`."""
    text = json.dumps([document["model"], document["context"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def write(model: Model, file: IO[bytes]) -> None:
    archive = ArchiveWriter()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "model": MODEL.write(sections_of(model), archive),
        "context": _encode_context(model.setup.design.context, archive),
    }
    archive.write(document | {"checksum": checksum(document)}, file)


def _encode_context(context: Mapping[str, Any], archive: ArchiveWriter) -> dict[str, Any]:
    """Constants by value and importable things by name. The user's functions are left out."""
    encoded = {}
    for name, value in context.items():
        try:
            encoded[name] = values.encode(value, archive)
        except VDAError:
            if not callable(value):
                encoded[name] = values.encode(Absent(), archive)
                warn(
                    f"The formula's {name!r} is a {type(value).__name__}, which a model file "
                    f"cannot hold. To predict after loading, pass context={{{name!r}: ...}} to "
                    "vdastat.load; or make it numbers, text or a collection of them, and fit again."
                )
    return encoded


def read(file: IO[bytes], name: str, context: Mapping[str, Any]) -> Model:
    try:
        return _read(ArchiveReader(file), name, context)
    except (_TooNew, MemoryError):  # sizes are checked first, so it is the machine that is short
        raise
    except Exception as error:  # zipfile, json and NumPy each have many ways to refuse
        raise VDAError(
            f"{name} is not a vdastat model file, or is truncated or damaged ({error}). "
            "Load a file written by fit.save(), or copy it again."
        ) from error


def _read(archive: ArchiveReader, name: str, context: Mapping[str, Any]) -> Model:
    document = archive.document()
    require(document["format"] == FORMAT, f"its format is {document['format']!r}")
    version = document["version"]
    require(type(version) is int and version >= 1, f"its version is {version!r}")
    if version > VERSION:
        raise _TooNew(
            f"{name} has format version {version}, newer than this vdastat reads ({VERSION}). "
            "Upgrade vdastat."
        )
    require(
        version == 1 or document["checksum"] == checksum(document), "its checksum does not match"
    )
    raw = document["model"]
    for migration in (version1, version2)[version - 1 :]:
        raw = migration.migrate(raw)
    if version <= 3:
        raw = version3.migrate(raw, archive)
    if version <= 4:
        raw = version4.migrate(raw, archive)
    source = Source(archive)
    MODEL.check(raw, source, "model")
    stored = {key: values.decode(value, archive) for key, value in document["context"].items()}
    return model_from(MODEL.read(raw, source, "model"), stored | dict(context))


def save(model: Model, path: str | os.PathLike[str]) -> None:
    with replacing(path, "save") as file:
        write(model, file)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], verb: str) -> Iterator[io.BufferedWriter]:
    """Write beside `path`, then rename, so that a failure leaves the old file whole."""
    target = pathlib.Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise VDAError(
            f"Cannot {verb} to {os.fspath(path)!r}. Name a file in a folder that exists."
        )
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise VDAError(
            f"Cannot {verb} to {os.fspath(path)!r}, which is write-protected. Name another file, "
            "or make this one writable."
        )
    draft = target.with_name(f".vdastat-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
