"""Reading stored values of any supported type."""

import numpy as np

from vdastat.array_types import Floats
from vdastat.solver.compiled.foreign import peek
from vdastat.solver.compiled.jit import never_inline, part

DTYPES = ("f8", "f4", "i1", "u1", "i2", "u2", "i4", "i8")
_F8, _F4, _I1, _U1, _I2, _U2, _I4, _I8 = range(len(DTYPES))


@part
def read(address: int, dtype: int) -> float:
    if dtype == _F8:
        return float(peek(address, 0, np.float64))
    if dtype == _F4:
        return float(np.float64(peek(address, 0, np.float32)))
    if dtype == _I1:
        return float(peek(address, 0, np.int8))
    if dtype == _U1:
        return float(peek(address, 0, np.uint8))
    if dtype == _I2:
        return float(peek(address, 0, np.int16))
    if dtype == _U2:
        return float(peek(address, 0, np.uint16))
    if dtype == _I4:
        return float(peek(address, 0, np.int32))
    return float(peek(address, 0, np.int64))


@part
def is_byte(dtype: int) -> bool:
    return _I1 <= dtype <= _U1


@part
def add_byte_rows(
    addresses: tuple[int, int, int, int],
    dtype: int,
    multipliers: tuple[float, float, float, float],
    sums: Floats,
) -> None:
    """Add four rows of adjacent bytes to `sums`, each times its multiplier."""
    never_inline()
    (first, second, third, fourth), (a, b, c, d) = addresses, multipliers
    if dtype == _I1:
        for j in range(len(sums)):
            sums[j] += (a * peek(first, j, np.int8) + b * peek(second, j, np.int8)) + (
                c * peek(third, j, np.int8) + d * peek(fourth, j, np.int8)
            )
    else:
        for j in range(len(sums)):
            sums[j] += (a * peek(first, j, np.uint8) + b * peek(second, j, np.uint8)) + (
                c * peek(third, j, np.uint8) + d * peek(fourth, j, np.uint8)
            )


@part
def read_centred(address: int, dtype: int, step: int, center: Floats, out: Floats) -> None:
    """Fill `out` from values `step` bytes apart, less `center`."""
    # A fixed type and step let these two loops use vector instructions.
    never_inline()
    if dtype == _I1 and step == 1:
        for j in range(len(out)):
            out[j] = peek(address, j, np.int8) - center[j]
    elif dtype == _U1 and step == 1:
        for j in range(len(out)):
            out[j] = peek(address, j, np.uint8) - center[j]
    else:
        for j in range(len(out)):
            out[j] = read(address + j * step, dtype) - center[j]
