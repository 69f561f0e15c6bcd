"""How compiled code reaches outside itself: to the user's array, to BLAS, and back to Python."""

import ctypes
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from vdastat.solver.compiled.jit import IS_INTERPRETED

_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()


@intrinsic
def _peek_compiled(_typing: Any, address: Any, offset: Any, kind: Any) -> Any:
    stored = kind.instance_type
    value_type = ir.IntType(stored.bitwidth)
    if isinstance(stored, types.Float):
        value_type = _DOUBLE if stored.bitwidth == 64 else ir.FloatType()

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        start = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        place = builder.gep(start, [arguments[1]])
        return builder.load(builder.bitcast(place, value_type.as_pointer()), align=1)

    return stored(types.int64, types.int64, kind), generate


def _peek_interpreted(address: int, offset: int, kind: Any) -> Any:
    return np.frombuffer(ctypes.string_at(int(address + offset), np.dtype(kind).itemsize), kind)[0]


# peek(address, offset, dtype) reads one value, so one compiled reader serves every storage type.
# A loop can use vector instructions only if it moves the offset, in bytes, and not the address.
peek: Any = _peek_interpreted if IS_INTERPRETED else _peek_compiled

# A Python function wrapped in this has an address, at which compiled code can call it.
Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_double)


@intrinsic
def _call_compiled(_typing: Any, address: Any, count: Any, number: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(_WORD, [_WORD, _DOUBLE]).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], pointer), arguments[1:])

    return types.int64(types.int64, types.int64, types.float64), generate


def _call_interpreted(address: int, count: int, number: float) -> Any:
    return Callback(address)(count, number)


call_python: Any = _call_interpreted if IS_INTERPRETED else _call_compiled


def fortran_routine(module: str, name: str, n_arguments: int) -> Any:
    """A routine of SciPy's BLAS or LAPACK. It takes a tuple with each argument's address."""
    address = get_cython_function_address(module, name)
    if IS_INTERPRETED:
        routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)
        return lambda addresses: routine(*map(int, addresses))

    # The address differs between processes, so cached code has to find the routine by name.
    symbol = f"vdastat_{name}"
    llvmlite.binding.add_symbol(symbol, address)

    @intrinsic
    def call(_typing: Any, addresses: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(ir.VoidType(), [_WORD] * n_arguments)
            routine = builder.module.globals.get(symbol) or ir.Function(
                builder.module, kind, symbol
            )
            builder.call(
                routine, [builder.extract_value(arguments[0], i) for i in range(n_arguments)]
            )

        return types.void(types.UniTuple(types.uintp, n_arguments)), generate

    return call
