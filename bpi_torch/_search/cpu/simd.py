"""Portable SIMD for numba kernels.

numba's auto-vectoriser cannot keep a sorting network or a tile of sums in registers. A *primitive* is a
Python function that runs once, at compile time, on :class:`Value` and :class:`Memory` arguments. What it does
to them is emitted inline as generic LLVM vector code, so its Python loops are unrolled and its lists are
registers. LLVM lowers that code to AVX2, AVX-512, NEON or whatever else the host has. Only the
products of small integers and :meth:`Memory.compress` name an instruction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llvmlite import ir
from numba import config
from numba.core import cgutils, codegen

_FORCED = getattr(config, "CPU_FEATURES", None)
FEATURES = codegen.get_host_cpu_features() if _FORCED is None else _FORCED
# NEON has 32 registers of 16 bytes. Used in pairs, they hold what AVX2's 16 registers hold.
VECTOR_BYTES = 64 if "+avx512f" in FEATURES else 32
_NEEDED, _SHORT_PRODUCTS, _BYTE_PRODUCTS = {
    32: ("+avx2", "avx2.pmadd.wd", "avx2.pmadd.ub.sw"),
    64: ("+avx512bw", "avx512.pmaddw.d.512", "avx512.pmaddubs.w.512"),
}[VECTOR_BYTES]
QUICK_SHORTS = _NEEDED in FEATURES

INDEX = ir.IntType(64)
SHORT = ir.IntType(16)
_LANE = ir.IntType(32)


def _bits(kind: ir.Type) -> int:
    return kind.width if isinstance(kind, ir.IntType) else 32 if isinstance(kind, ir.FloatType) else 64


class Value:
    """A scalar or a vector in the code being emitted. Python numbers and scalars broadcast."""

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value) -> None:
        self.builder, self.raw = builder, raw
        self.lanes = getattr(raw.type, "count", 0)
        self.element = raw.type.element if self.lanes else raw.type
        self.real = not isinstance(self.element, ir.IntType)

    def _emit(self, instruction: str, *operands: Any) -> Value:
        return Value(self.builder, getattr(self.builder, instruction)(*operands))

    def _shaped(self, element: ir.Type) -> ir.Type:
        return ir.VectorType(element, self.lanes) if self.lanes else element

    def like(self, other: Value | float) -> Value:
        """``other`` with the type and lanes of this value."""
        if not isinstance(other, Value):
            other = Value(self.builder, self.element(float(other) if self.real else int(other)))
        if other.lanes == self.lanes:
            return other.cast(self.element)
        return other.cast(self.element).splat(self.lanes)

    def cast(self, element: ir.Type) -> Value:
        """An integer at another width. Truth values become 0 or 1."""
        if element == self.element:
            return self
        widen = "zext" if self.element.width == 1 else "sext"
        return self._emit(
            widen if element.width > self.element.width else "trunc", self.raw, self._shaped(element)
        )

    def splat(self, lanes: int) -> Value:
        blank = ir.VectorType(self.element, lanes)(ir.Undefined)
        first = self.builder.insert_element(blank, self.raw, _LANE(0))
        return self._emit("shuffle_vector", first, blank, ir.VectorType(_LANE, lanes)(None))

    def lane_numbers(self) -> Value:
        """0, 1, 2, ... as integers of this vector's width."""
        return Value(self.builder, self._shaped(ir.IntType(_bits(self.element)))(list(range(self.lanes))))

    def bits(self) -> Value:
        """Floats read as integers. For those that are not negative, both have the same order."""
        return self._emit("bitcast", self.raw, self._shaped(ir.IntType(_bits(self.element))))

    def leading_bits(self) -> Value:
        """The first 32 of each float's :meth:`bits`."""
        return (self.bits() >> _bits(self.element) - 32).cast(_LANE)

    def from_bits(self, bits: Value) -> Value:
        return self._emit("bitcast", bits.raw, self.raw.type)

    def _arithmetic(self, name: str, other: Value | float) -> Value:
        return self._emit("f" * self.real + name, self.raw, self.like(other).raw)

    def _compare(self, sign: str, other: Value | float) -> Value:
        return self._emit(
            "fcmp_ordered" if self.real else "icmp_signed", sign, self.raw, self.like(other).raw
        )

    def _call(self, name: str, *others: Value) -> Value:
        suffix = f"{f'v{self.lanes}' if self.lanes else ''}{'f' if self.real else 'i'}{_bits(self.element)}"
        kind = ir.FunctionType(self.raw.type, [self.raw.type] * (1 + len(others)))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.{suffix}")
        return self._emit("call", function, [self.raw, *(other.raw for other in others)])

    def __add__(self, other: Value | float) -> Value:
        return self._arithmetic("add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._arithmetic("sub", other)

    def __mul__(self, other: Value | float) -> Value:
        return self._arithmetic("mul", other)

    def __rshift__(self, other: Value | int) -> Value:
        return self._arithmetic("lshr", other)

    def __lshift__(self, other: Value | int) -> Value:
        return self._arithmetic("shl", other)

    def __invert__(self) -> Value:
        return self._emit("not_", self.raw)

    def __and__(self, other: Value | int) -> Value:
        return self._arithmetic("and_", other)

    def __or__(self, other: Value | int) -> Value:
        return self._arithmetic("or_", other)

    def __xor__(self, other: Value) -> Value:
        return self._arithmetic("xor", other)

    def __lt__(self, other: Value | float) -> Value:
        return self._compare("<", other)

    def __le__(self, other: Value | float) -> Value:
        return self._compare("<=", other)

    def equals(self, other: Value | float) -> Value:
        return self._compare("==", other)

    def __abs__(self) -> Value:
        return self._call("fabs")

    def sqrt(self) -> Value:
        return self._call("sqrt")

    def rounded(self) -> Value:
        """The nearest whole number."""
        return self._call("rint")

    def plus_product(self, a: Value, b: Value) -> Value:
        """``self + a * b``, with one rounding where the host can fuse them."""
        return a._call("fmuladd", b, self)

    def _paired_products(self, other: Value, instruction: str, unsigned: bool) -> Value:
        """Cut each lane of both in two integers, and add the products of the halves."""
        width = _bits(self.element)
        halves, whole = ir.VectorType(ir.IntType(width // 2), 2 * self.lanes), ir.IntType(width)
        a, b = (side._emit("bitcast", side.raw, halves) for side in (self, other))
        if QUICK_SHORTS:  # LLVM does not always find these instructions in the generic form
            kind = ir.FunctionType(self._shaped(whole), [halves, halves])
            function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.x86.{instruction}")
            return self._emit("call", function, [a.raw, b.raw])
        products = (a.cast(whole) & 2 ** (width // 2) - 1 if unsigned else a.cast(whole)) * b.cast(whole)
        return products.pick(range(0, 2 * self.lanes, 2)) + products.pick(range(1, 2 * self.lanes, 2))

    def plus_short_products(self, a: Value, b: Value) -> Value:
        """Read each 32-bit lane as an integer, and add the products of the two halves of ``a`` and ``b``."""
        return self.from_bits(self.bits() + a._paired_products(b, _SHORT_PRODUCTS, False))

    def byte_products(self, signed: Value) -> Value:
        """In each 16-bit lane, the sum of its two unsigned bytes times those of ``signed``. It must fit."""
        return self._paired_products(signed, _BYTE_PRODUCTS, True)

    def where(self, yes: Value, no: Value | float) -> Value:
        return self._emit("select", self.raw, yes.raw, yes.like(no).raw)

    def min(self, other: Value) -> Value:
        return (self < other).where(self, other)

    def max(self, other: Value) -> Value:
        return (other < self).where(self, other)

    def least(self, other: Value) -> Value:
        """:meth:`min` of floats, which LLVM does not turn into a masked store. That is slow on AMD."""
        found = self._call("minnum", other)
        found.raw.fastmath.update(("nnan", "nsz"))
        return found

    def mask(self) -> Value:
        """A vector of truth values as the bits of one integer."""
        return self._emit("zext", self.builder.bitcast(self.raw, ir.IntType(self.lanes)), INDEX)

    def ones(self) -> Value:
        """How many bits of an integer are set."""
        return self._call("ctpop")

    def over(self, divisor: Value | int) -> Value:
        """The quotient. Integers must not be negative, and are rounded down."""
        return self._arithmetic("div" if self.real else "udiv", divisor)

    def converted(self, other: Value) -> Value:
        """``other`` in this type. Floats become integers, rounded towards zero, or other floats."""
        if self.element == other.element:
            return other
        if self.real and other.real:
            wider = _bits(self.element) > _bits(other.element)
            return self._emit("fpext" if wider else "fptrunc", other.raw, self.raw.type)
        return self._emit("sitofp" if self.real else "fptosi", other.raw, self.raw.type)

    def largest(self) -> Value:
        """The largest finite float of this type."""
        return self.from_bits(self.like(math.inf).bits() - 1)

    def tiny(self) -> Value:
        """The least normal float of this type."""
        return self.like(2.0 ** (-126 if _bits(self.element) == 32 else -1022))

    def lowest_bit(self) -> Value:
        """The position of the lowest set bit of an integer."""
        return self._emit("cttz", self.raw, ir.IntType(1)(1))

    def pick(self, lanes: Iterable[int], other: Value | None = None) -> Value:
        """A vector of these lanes. Those of ``other`` are numbered after this vector's."""
        chosen = list(lanes)
        pattern = ir.VectorType(_LANE, len(chosen))(chosen)
        return self._emit("shuffle_vector", self.raw, (other or self).raw, pattern)

    def shifted(self, fill: float) -> Value:
        """Every lane moved up by one, with ``fill`` in lane 0."""
        return self.pick([self.lanes, *range(self.lanes - 1)], self.like(fill))

    def lane(self, number: int) -> Value:
        return self._emit("extract_element", self.raw, _LANE(number))

    def folded(self, combine: Callable[[Value, Value], Value], lanes: int) -> Value:
        """Combine the lower half of the lanes with the upper, until ``lanes`` are left."""
        value = self
        while (half := value.lanes // 2) >= lanes:
            value = combine(value.pick(range(half)), value.pick(range(half, 2 * half)))
        return value

    def reduce(self, combine: Callable[[Value, Value], Value]) -> Value:
        """Combine all lanes into a scalar."""
        return self.folded(combine, 1).lane(0)


def _chosen_first(vector: Value, bits: Value) -> Value:
    """Move the chosen lanes of 32 bytes to the front, by AVX2's permutation of words and a table."""
    builder, words, name = vector.builder, ir.VectorType(_LANE, 8), f"permutations_of_{vector.lanes}"
    if name not in builder.module.globals:
        owners = [word * vector.lanes // 8 for word in range(8)]
        orders = [
            sorted(range(8), key=lambda w: not mask >> owners[w] & 1) for mask in range(2**vector.lanes)
        ]
        table = cgutils.make_bytearray(b"".join(map(bytes, orders)))
        cgutils.global_constant(builder.module, name, table)
    byte = ir.IntType(8)
    start = builder.bitcast(builder.module.globals[name], byte.as_pointer())
    order = Memory(builder, start, byte, (), 8)[bits].cast(_LANE)
    kind = ir.FunctionType(words, [words, words])
    permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.permd")
    return vector.from_bits(order._emit("call", permute, [builder.bitcast(vector.raw, words), order.raw]))


class Memory:
    """A C-contiguous array, seen flat. ``memory[i]`` is its i-th vector; ``memory + n`` skips n scalars."""

    def __init__(
        self,
        builder: ir.IRBuilder,
        pointer: ir.Value,
        element: ir.Type,
        shape: Sequence[Value],
        lanes: int = 0,
    ) -> None:
        self.builder, self.pointer, self.element, self.shape = builder, pointer, element, shape
        self.lanes = lanes or 8 * VECTOR_BYTES // _bits(element)

    def by(self, lanes: int) -> Memory:
        """The same array in vectors of this many lanes. LLVM spreads a long one over several registers."""
        return Memory(self.builder, self.pointer, self.element, self.shape, lanes)

    def shaped(self, *shape: Value) -> Memory:
        return Memory(self.builder, self.pointer, self.element, shape, self.lanes)

    def __add__(self, offset: Value | int) -> Memory:
        step = offset.cast(INDEX).raw if isinstance(offset, Value) else INDEX(offset)
        return Memory(
            self.builder, self.builder.gep(self.pointer, [step]), self.element, self.shape, self.lanes
        )

    def _vector(self, index: Value | int, lanes: int) -> ir.Value:
        kind = ir.VectorType(self.element, lanes)
        return self.builder.bitcast((self + index * self.lanes).pointer, kind.as_pointer())

    def __getitem__(self, index: Value | int) -> Value:
        address = self._vector(index, self.lanes)
        return Value(self.builder, self.builder.load(address, align=_bits(self.element) // 8))

    def __setitem__(self, index: Value | int, value: Value) -> None:
        self.builder.store(value.raw, self._vector(index, value.lanes), align=_bits(self.element) // 8)

    def scalar(self, offset: Value | int) -> Value:
        return Value(self.builder, self.builder.load((self + offset).pointer))

    def integer(self, offset: Value | int) -> Value:
        """A scalar, as wide as an address."""
        return self.scalar(offset).cast(INDEX)

    def gather(self, offsets: Sequence[Value]) -> Value:
        """A vector of the scalars at these offsets."""
        vector = ir.VectorType(self.element, len(offsets))(ir.Undefined)
        for lane, offset in enumerate(offsets):
            vector = self.builder.insert_element(vector, self.scalar(offset).raw, _LANE(lane))
        return Value(self.builder, vector)

    def put(self, offset: Value | int, value: Value) -> None:
        self.builder.store(value.cast(self.element).raw, (self + offset).pointer)

    def compress(self, at: Value, vector: Value, bits: Value) -> Value:
        """Store the lanes whose bits are set, from ``at`` on, and return where they end.

        It has no branch, and may overwrite as many places as the vector has lanes.
        """
        lanes = 256 // _bits(self.element) if "+avx2" in FEATURES else 1
        for first in range(0, vector.lanes, lanes):
            some, part = bits >> first & 2**lanes - 1, vector.pick(range(first, first + lanes))
            (self + at)[0] = _chosen_first(part, some) if lanes > 1 else part
            at = at + (some.ones() if lanes > 1 else some)
        return at

    def prefetch(self) -> None:
        """Ask for this address's cache line, to be written."""
        address = self.builder.bitcast(self.pointer, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [address, _LANE(1), _LANE(3), _LANE(1)])

    def full(self, value: Value | float) -> Value:
        """A vector of this array's type with ``value`` in every lane."""
        return Value(self.builder, ir.VectorType(self.element, self.lanes)(None)).like(value)


def transposed(rows: Sequence[Value]) -> list[Value]:
    """The columns of 8 vectors of 8 lanes. Only the last shuffle crosses the halves of a register."""
    for lanes, shift, step, firsts in [
        ((0, 8, 1, 9, 4, 12, 5, 13), 2, 1, (0, 2, 4, 6)),
        ((0, 1, 8, 9, 4, 5, 12, 13), 2, 2, (0, 1, 4, 5)),
        ((0, 1, 2, 3, 8, 9, 10, 11), 4, 4, (0, 1, 2, 3)),
    ]:
        rows = [rows[i].pick([a + by for a in lanes], rows[i + step]) for i in firsts for by in (0, shift)]
    return [*rows[::2], *rows[1::2]]
