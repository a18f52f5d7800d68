"""The natural logarithm in vectors, for which LLVM would call the C library lane by lane."""

from __future__ import annotations

import math

from ..._search.cpu.simd import Value

_DIGITS_AND_TERMS = {32: (23, 4), 64: (52, 8)}


def split(x: Value) -> tuple[Value, Value]:
    """The e and m of positive normal floats ``2^e m``, with m within a factor of the root of 2 from 1."""
    digits, _ = _DIGITS_AND_TERMS[x.bits().element.width]
    one, whole = x.like(1), x.like(2.0**digits)
    biased = x.bits() + (one.bits() - x.like(math.sqrt(0.5)).bits()) >> digits
    exponent = x.from_bits(biased | whole.bits()) - x.from_bits(one.bits() >> digits | whole.bits())
    return exponent, x.from_bits(x.bits() - (biased << digits) + one.bits())


def log(x: Value) -> Value:
    """By the series of ``log m = 2 artanh((m - 1) / (m + 1))``."""
    (exponent, mantissa), (_, terms) = split(x), _DIGITS_AND_TERMS[x.bits().element.width]
    ratio = (mantissa - 1).over(mantissa + 1)
    series, square = x.like(2 / (2 * terms - 1)), ratio * ratio
    for n in reversed(range(terms - 1)):
        series = x.like(2 / (2 * n + 1)).plus_product(series, square)
    return (exponent * math.log(2)).plus_product(series, ratio)
