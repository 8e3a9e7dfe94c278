"""The exponential of many values at once. numpy has vector code for doubles only on AVX-512 processors."""

from math import factorial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from estimator.arrays import Floats
from estimator.linalg.simd import compiler

LOG2_E = 1.4426950408889634
LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
"""Their sum is ln 2. The first has so few bits that its product with a small whole number is exact."""

ROUNDER = 1.5 * 2**52
"""Adding this rounds a double to a whole number, and leaves that number in the lowest bits."""

TAYLOR = tuple(1 / factorial(power) for power in range(13, -1, -1))
"""Enough terms for the last bit, within ±(ln 2) / 2."""


@intrinsic
def _power_of_two(_: Any, rounded: Any) -> Any:
    """2ᵏ from k + ROUNDER, by moving k into the bits of the exponent."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        biased = builder.add(builder.bitcast(args[0], word), word(1023))
        return builder.bitcast(builder.shl(biased, word(52)), ir.DoubleType())

    return types.float64(types.float64), emit


power_of_two: Any = _power_of_two


@compiler(fastmath={"contract"})
def exponentiate(values: Floats) -> None:
    """Replace each of a flat array's values, which lie within ±700, by its exponential: eˣ = 2ᵏ eʳ."""
    for index in range(len(values)):
        rounded = values[index] * LOG2_E + ROUNDER
        whole = rounded - ROUNDER
        rest = values[index] - whole * LN2_HIGH - whole * LN2_LOW
        total = 0.0
        for term in range(len(TAYLOR)):
            total = total * rest + TAYLOR[term]
        values[index] = total * power_of_two(rounded)
