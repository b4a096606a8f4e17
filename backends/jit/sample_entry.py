"""The entry point of networks, whose x and y are contiguous samples of any shape along a first axis."""

from collections.abc import Sequence

import numpy as np

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Pointer
from cse_compiler.backends.jit.batches import Strided
from cse_compiler.backends.jit.descriptor import Field, Side, side_of
from cse_compiler.backends.jit.entry import ALIGNED, DATA, DTYPE, FLAGS, NDIM, SHAPE, TYPE, EntryEmitter

_CONTIGUOUS = 1
_MOST_AXES = 64  # numpy's limit


def shape_words(x_shape: Sequence[int], y_shape: Sequence[int]) -> list[int]:
    """These follow the sides in the descriptor: for x and then y, the number of axes and their lengths."""
    return [word for shape in (x_shape, y_shape) for word in (len(shape) + 1, *shape)]


class SampleEntryEmitter(EntryEmitter):
    """It ignores `out`."""

    def __init__(self, code: Function) -> None:
        super().__init__(code, _MOST_AXES)

    def emit(self) -> None:
        code, array = self.code, self._follow(self.code.pointer_argument(1, np.int64), 0)
        x_side, y_side = (side_of(self.descriptor + Field.SIDES, is_y) for is_y in (False, True))
        x_axes = self.descriptor + (Field.SIDES + 2 * len(Side))
        y_axes = x_axes + x_axes[0]
        self._decline_unless(array[TYPE].equals(id(np.ndarray)))
        flags = ALIGNED | _CONTIGUOUS
        usable = ((array + FLAGS).view(np.int32)[0] & flags).equals(flags)
        dimensions = code.index((array + NDIM).view(np.int32)[0])
        self._decline_unless(usable & array[DTYPE].equals(x_side[Side.DTYPE]) & dimensions.equals(x_axes[0]))
        shape = self._follow(array, SHAPE)
        with code.loop(1, dimensions) as axis:
            self._decline_unless(shape[axis].equals(x_axes[axis]))
        batch = shape[0]
        self._decline_unless(batch >= 1)
        x = Strided(x_side, self._data(array), code.index(1), x_side[Side.LENGTH])
        self._check_range(x, batch)
        self.new_shape[0] = batch
        with code.loop(1, y_axes[0]) as axis:
            self.new_shape[axis] = y_axes[axis]
        result = self._new_array(y_side, y_axes[0])
        self._run(x, Strided(y_side, self._data(result), code.index(1), y_side[Side.LENGTH]), batch, result)
        code.builder.ret(result.address().raw)

    def _data(self, array: Pointer) -> Pointer:
        return self._follow(array, DATA).view(np.uint8)
