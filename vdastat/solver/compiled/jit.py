"""How the solver's loops are compiled and cached, through numba's documented interfaces alone.

numba optimises a function again inside every caller, so the wait for a first fit grows with the
depth of the calls. The loops are therefore cut into a few programs that are compiled apart: the
path loop, and a reader for each way to store a matrix. Under NUMBA_DISABLE_JIT=1 they all run as
plain Python.
"""

import functools
import gc
import math
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.experimental import structref
from numba.extending import intrinsic, overload

Function = TypeVar("Function", bound=Callable[..., Any])
Bundle = TypeVar("Bundle")

IS_INTERPRETED = bool(numba.config.DISABLE_JIT)
# These fastmath flags let sums use vector instructions, and leave NaN and infinity their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}

# numba's cache watches only a function's own file, but compiled code holds its callees too. So
# every cached function is named after a checksum of all the files.
_FOLDER = Path(__file__).parent
_SOURCES = [*sorted(_FOLDER.glob("*.py")), _FOLDER.parents[1] / "matrices.py"]
_CHECKSUM = f"{zlib.crc32(b''.join(file.read_bytes() for file in _SOURCES)):08x}"

_NOTICE = "vdastat: compiling the solver, which can take up to a minute. Later runs reuse it."


class _Notice:
    """Tells the user of each wait for the compiler, once."""

    pause = 15.0  # seconds without compiling, after which more of it is a new wait
    last_seen = -math.inf

    @classmethod
    def compiling(cls) -> None:
        if time.monotonic() > cls.last_seen + cls.pause:
            print(_NOTICE, file=sys.stderr, flush=True)
        cls.last_seen = time.monotonic()


def part(function: Function) -> Function:
    """Marks a function that compiled code calls. Called from Python, it runs as Python."""

    @functools.wraps(function)
    def implementation(*_types: Any) -> Function:
        # numba asks for this only when it has to compile, and never when it loads its cache.
        _Notice.compiling()
        return function

    overload(function, jit_options=_OPTIONS, strict=False)(implementation)
    return function


def entry(function: Function) -> Function:
    """Compiles a function that Python calls, when it is first called."""
    if IS_INTERPRETED:
        return np.errstate(all="ignore")(function)  # Compiled code divides by 0 without a word.
    dispatcher = _cached(functools.partial(numba.njit, nogil=True), function)
    is_compiled = False

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        nonlocal is_compiled
        if not is_compiled:
            with _collector_paused():
                dispatcher.compile(tuple(map(numba.typeof, arguments)))
            is_compiled = True
        return dispatcher(*arguments)

    return cast(Function, run)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """numba makes so many small objects that collecting among them takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def pointer_to(function: Callable[..., Any], signature: Any) -> Any:
    """Compiles `function` by itself, so that other compiled code can take it as an argument."""
    if IS_INTERPRETED:
        return function
    return _cached(functools.partial(numba.cfunc, signature), function)


@structref.register
class _BoxType(types.StructRef):
    """The fields of a named tuple, behind one pointer."""


def box_for(kind: type[Bundle]) -> Callable[..., Bundle]:
    """A constructor like the named tuple `kind`, whose result compiled code passes by pointer.

    numba passes a named tuple itself field by field, at seven or more words for each array, and
    that makes the first compile a sixth longer. A long loop runs faster if it takes the fields that
    it needs out of the box beforehand.
    """

    def constructor(*fields: Any) -> Bundle:
        return kind(*fields)

    structref.define_constructor(constructor, _BoxType, kind._fields)  # type: ignore[attr-defined]
    return constructor


class _Box(structref.StructRefProxy):
    """A boxed bundle in Python's hands, which can only pass it on."""


structref.define_boxing(_BoxType, _Box)


def _cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    function.__qualname__ = f"{function.__name__}_{_CHECKSUM}"
    try:
        return compiler(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No cache folder is writable.
        return compiler(**_OPTIONS)(function)


def _hint(*attributes: str) -> Any:
    """A call that does nothing but set LLVM's attributes on the function that makes it."""
    if IS_INTERPRETED:
        return lambda: None

    @intrinsic
    def mark(_typing: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> None:
            for attribute in attributes:
                builder.function.attributes.add(attribute)

        return types.void(), generate

    return mark


# A function whose loops are short calls the first, and one with long loops the second. Less code to
# optimise means a shorter first run.
favour_size, never_inline = _hint("optsize", "noinline"), _hint("noinline")
# A few lines that run for every case or group call this. A call would cost more than they do, as
# numba counts the references to each array that is passed.
always_inline = _hint("alwaysinline")
