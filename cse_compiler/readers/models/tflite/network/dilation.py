"""A dilated convolution, as some converters write it: SPACE_TO_BATCH_ND, a plain one, BATCH_TO_SPACE_ND."""

import numpy as np
import tflite

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.models.tflite.network.products import convolved, options_of
from cse_compiler.readers.models.tflite.network.subgraph import Imported, Operator

_RESHAPES = ("EXPAND_DIMS", "SQUEEZE", "RESHAPE")
_OTHER_USE = "it is supported only as the dilation of one convolution"


def chain_from(first: Operator) -> list[Operator]:
    """From SPACE_TO_BATCH_ND to BATCH_TO_SPACE_ND. Nothing else may read the tensors between."""
    chain = [first]
    while chain[-1].kind != "BATCH_TO_SPACE_ND":
        later = first.graph.needed[first.graph.needed.index(chain[-1]) + 1 :]
        readers = [one for one in later if chain[-1].result in one.inputs]
        if len(readers) != 1 or readers[0].index(0) != chain[-1].result:
            raise CompileError(_OTHER_USE)
        chain += readers
    return chain


def dilated(chain: list[Operator]) -> Imported:
    first, *between, last = chain
    working = [one for one in between if one.kind not in _RESHAPES]
    if [one.kind for one in working] not in (["CONV_2D"], ["DEPTHWISE_CONV_2D"]):
        raise CompileError(_OTHER_USE)
    (convolution,), x, blocks, shape_of = (
        working,
        first.value(),
        first.integers(1),
        first.graph.constants.shape,
    )
    options = options_of(convolution)
    steps = options.StrideH(), options.StrideW(), options.DilationHFactor(), options.DilationWFactor()
    pads = (np.array(first.integers(2)) - last.integers(2)).reshape(-1, 2).tolist()
    is_plain = set(steps) == {1} and options.Padding() == tflite.Padding.VALID and np.min(pads) >= 0
    fits = blocks == last.integers(1) and len(x.shape) == len(blocks) + 2 and x.shape[0] == first.graph.batch
    before, after = shape_of(first.result), shape_of(last.inputs[0])
    place = {3: 0 if shape_of(convolution.inputs[0])[1:2] == (1,) else 1}.get(len(x.shape))

    def as_image(shape: tuple[int, ...]) -> tuple[int, ...]:
        """A sequence gains the axis that the file gives it."""
        return shape if place is None else (*shape[: place + 1], 1, *shape[place + 1 :])

    same = (as_image(before), as_image(after)) == (
        shape_of(convolution.inputs[0]),
        shape_of(convolution.result),
    )
    if not (is_plain and fits and same and first.coding() == convolution.coding()):
        raise CompileError(_OTHER_USE)
    if place is not None:
        blocks.insert(place, 1)
        pads.insert(place, [0, 0])
    down, across = blocks
    image = Imported(first.shaped(x.name, as_image(x.shape)[1:]), as_image(x.shape))
    name, shape = convolved(convolution, image, (down, across), (pads[0], pads[1]))
    return Imported(name, shape if place is None else (*shape[: place + 1], *shape[place + 2 :]))
