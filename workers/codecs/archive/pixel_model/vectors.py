"""Operations on short rows of integers, as the processor's vector instructions.

numba compiles loops of this length one element at a time, which makes the models three times slower. LLVM
lowers these for whatever processor it runs on, and being exact they give the same result on each. The
last argument of each is the number of elements, and must be a constant.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

MOST_WEIGHT = 1 << 24
_INDEX = ir.IntType(64)


class _Lanes:
    """Writes LLVM's instructions for one call."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self._context, self._builder, self._types, self._values = context, builder, signature.args, values
        self.count: int = signature.args[-1].literal_value
        self.words = ir.VectorType(ir.IntType(32), self.count)

    def load(self, argument: int, start: Any = None) -> Any:
        return self._builder.load(self._pointer(argument, start or _INDEX(0)), align=1)

    def store(self, argument: int, vector: Any) -> Any:
        self._builder.store(vector, self._pointer(argument, _INDEX(0)), align=1)
        return self._context.get_dummy_value()

    def constant(self, number: int) -> Any:
        return self.words([number] * self.count)

    def repeated(self, argument: int) -> Any:
        return self.spread(self._values[argument])

    def spread(self, value: Any) -> Any:
        first = self._builder.insert_element(self.words(None), value, self.words.element(0))
        return self._builder.shuffle_vector(first, first, self.words(None))

    def total(self, vector: Any) -> Any:
        name = f"llvm.vector.reduce.add.v{self.count}{vector.type.element}"
        kind = ir.FunctionType(vector.type.element, [vector.type])
        function = cgutils.get_or_insert_function(self._builder.module, kind, name)  # type: ignore[no-untyped-call]
        return self._builder.sext(self._builder.call(function, [vector]), _INDEX)

    def _pointer(self, argument: int, start: Any) -> Any:
        context, builder, kind = self._context, self._builder, self._types[argument]
        array = context.make_array(kind)(context, builder, self._values[argument])
        if context.enable_boundscheck:  # as in fuzzing
            for index in (start, builder.add(start, _INDEX(self.count - 1))):
                cgutils.do_boundscheck(context, builder, index, array.nitems)  # type: ignore[no-untyped-call]
        vector = ir.VectorType(ir.IntType(kind.dtype.bitwidth), self.count)
        return builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())


def _dot(_: Any, first: Any, second: Any, count: Any) -> Any:
    """The sum of products, which must fit twice the elements' width."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _Lanes(context, builder, signature, values)
        wide = ir.VectorType(ir.IntType(2 * first.dtype.bitwidth), lanes.count)
        return lanes.total(builder.mul(builder.sext(lanes.load(0), wide), builder.sext(lanes.load(1), wide)))

    return types.int64(first, second, count), generate


def _add_scaled(_: Any, weights: Any, inputs: Any, factor: Any, count: Any) -> Any:
    """Add inputs × factor / 256, rounded, up to ±`MOST_WEIGHT`. The products must fit 31 bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _Lanes(context, builder, signature, values)
        steps = builder.add(builder.mul(lanes.load(1), lanes.repeated(2)), lanes.constant(128))
        sums = builder.add(lanes.load(0), builder.ashr(steps, lanes.constant(8)))
        for beyond, limit in ((">", lanes.constant(MOST_WEIGHT)), ("<", lanes.constant(-MOST_WEIGHT))):
            sums = builder.select(builder.icmp_signed(beyond, sums, limit), limit, sums)
        return lanes.store(0, sums)

    return types.none(weights, inputs, types.int32, count), generate


def _weighted_sum(_: Any, sums: Any, source: Any, start: Any, terms: Any, count: Any) -> Any:
    """sums = the sum of source[start + offset:] × weight, over the (offset, weight) rows of `terms`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _Lanes(context, builder, signature, values)
        table = context.make_array(terms)(context, builder, values[3])
        total = cgutils.alloca_once_value(builder, lanes.constant(0))  # type: ignore[no-untyped-call]
        with cgutils.for_range(builder, builder.extract_value(table.shape, 0)) as loop:
            row = builder.gep(table.data, [builder.mul(loop.index, _INDEX(2))])
            offset, weight = builder.load(row), builder.load(builder.gep(row, [_INDEX(1)]))
            factor = lanes.spread(builder.trunc(weight, lanes.words.element))
            products = builder.mul(lanes.load(1, builder.add(values[2], offset)), factor)
            builder.store(builder.add(builder.load(total), products), total)
        return lanes.store(0, builder.load(total))

    return types.none(sums, source, types.int64, terms, count), generate


def _differences(_: Any, found: Any, source: Any, start: Any, distance: Any, count: Any) -> Any:
    """found[n] = 0 if the three values around source[start + n] equal those at a distance, or else not 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _Lanes(context, builder, signature, values)
        total = lanes.constant(0)
        for side in (-1, 0, 1):
            at = builder.add(values[2], _INDEX(side))
            differing = builder.xor(lanes.load(1, at), lanes.load(1, builder.add(at, values[3])))
            total = builder.or_(total, differing)
        return lanes.store(0, total)

    return types.none(found, source, types.int64, types.int64, count), generate


def _approach(_: Any, row: Any, targets: Any, shift: Any, count: Any) -> Any:
    """row += (targets - row) >> shift."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _Lanes(context, builder, signature, values)
        steps = builder.ashr(builder.sub(lanes.load(1), lanes.load(0)), lanes.repeated(2))
        return lanes.store(0, builder.add(lanes.load(0), steps))

    return types.none(row, targets, types.int32, count), generate


def _count_below(_: Any, row: Any, limit: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _Lanes(context, builder, signature, values)
        below = builder.icmp_signed("<", lanes.load(0), lanes.repeated(1))
        return lanes.total(builder.zext(below, lanes.words))

    return types.int64(row, types.int32, count), generate


dot: Any = intrinsic(prefer_literal=True)(_dot)
add_scaled: Any = intrinsic(prefer_literal=True)(_add_scaled)
weighted_sum: Any = intrinsic(prefer_literal=True)(_weighted_sum)
differences: Any = intrinsic(prefer_literal=True)(_differences)
approach: Any = intrinsic(prefer_literal=True)(_approach)
count_below: Any = intrinsic(prefer_literal=True)(_count_below)
