"""The short requantization on vector targets."""

import numpy as np

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.requantize import ShortRequantizer
from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.targets import Target
from cse_compiler.ir.output_stage import OutputStage


class VectorRequantizer(ShortRequantizer):
    def __init__(self, target: Target, stage: OutputStage, magnitude: int) -> None:
        super().__init__(None, stage, magnitude)
        self.target = target

    def _high(self, code: Function, value: Value, multiplier: Value) -> Value:
        lanes, multiplier = value.lanes, value.coerce(multiplier)
        if "neon" in self.target.features and lanes == 4:
            name = "sqrdmulh" if self.rounds_twice else "sqdmulh"
            return value.intrinsic(f"llvm.aarch64.neon.{name}.v4i32", value, multiplier)
        if not self.target.has_avx2 or lanes % 4:
            return super()._high(code, value, multiplier)
        # pmuldq multiplies the even lanes, and the odd ones after a shuffle.
        half, odd = int(self.rounds_twice) << 31, [lane | 1 for lane in range(lanes)]
        even_products, odd_products = (
            (_even_lanes(first) * _even_lanes(second) + half).view(np.int32)
            for first, second in (
                (value << 1, multiplier),
                ((value << 1).shuffle(odd), multiplier.shuffle(odd)),
            )
        )
        return even_products.shuffle([(lane | 1) + lane % 2 * lanes for lane in range(lanes)], odd_products)


def _even_lanes(value: Value) -> Value:
    return value.view(np.int64) << 32 >> 32
