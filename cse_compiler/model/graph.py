"""The model as users see it.

An importer makes `Model(shape, dtype, name, scale=, zero_point=)`, calls `add(step, *inputs, name=)` for each
tensor, and returns `finish(output)`.
"""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.model.tensors import TensorGraph


class Model(TensorGraph):
    def evaluate(self, x: Array) -> Array:
        """The output in numpy, for a batch. It is slow, and exact for integers."""
        kind = self.type(self.input)
        if x.shape[1:] != kind.shape or x.dtype != kind.dtype:
            raise CompileError(f"x must be a batch of {kind}, not {x.dtype} of shape {x.shape}")
        return np.array(self.tensors(x)[self.output])
