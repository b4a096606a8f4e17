"""The record through which the shared native entry point knows one kernel."""

from enum import IntEnum, auto

import numpy as np

from cse_compiler.backends.codegen.values import Pointer, Value

VECTORS_PER_TRANSPOSE = 16  # a one-lane kernel takes a batch in slabs this wide


class Field(IntEnum):
    TILE = 0
    DATA = auto()
    LANES = auto()
    VECTORS = auto()  # the most that a slab takes, or 0
    SCRATCH = auto()  # the kernel's scratch, then room for one packed tile of x and one of y
    SCRATCH_BYTES = auto()
    SCRATCH_BUSY = auto()
    FREE_GIL_FROM = auto()  # the batch from which a call is long enough to release the GIL
    DECLINE_FROM = auto()  # the batch from which Python splits the call among threads
    OUTSIDE = auto()  # the range check of x, or 0
    BOUNDS = auto()
    X = auto()  # the `Side` fields of x begin here, and those of y follow


class Side(IntEnum):
    LENGTH = 0
    DTYPE = auto()
    ITEM_BYTES = auto()
    PACKED_AT = auto()
    COPY = auto()
    TRANSPOSE = auto()


def side_of(descriptor: Pointer, is_y: bool) -> dict[Side, Value]:
    return {field: descriptor.view(np.int64)[Field.X + is_y * len(Side) + field] for field in Side}
