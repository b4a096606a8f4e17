"""The records of 64-bit words through which the shared native entry point knows one kernel."""

from enum import IntEnum, auto

from cse_compiler.backends.codegen.values import Pointer, Value

VECTORS_PER_TRANSPOSE = 16  # a tile of one vector takes a batch in runs this long


class Field(IntEnum):
    """Of the kernel."""

    SCRATCH = 0
    SCRATCH_BYTES = auto()
    SCRATCH_BUSY = auto()
    FREE_GIL_FROM = auto()  # the batch from which a call is long enough to release the GIL
    OUTSIDE = auto()  # the range check of x, or 0
    BOUNDS = auto()
    ROUTES = auto()  # one for each batch below LISTED, and then one for each remainder by PERIOD
    LISTED = auto()
    PERIOD = auto()
    TEAM = auto()  # the routine that runs tasks on several threads, or 0
    SIDES = auto()  # the `Side` fields of x begin here, and those of y follow


class RouteField(IntEnum):
    """Which program takes the next vectors of a batch."""

    PARTS = 0
    PART_COUNT = auto()
    LEAVES = auto()  # this many vectors to the next route
    WIDTH = auto()  # a thread's share of the vectors is a multiple of this
    LEAST_SHARE = auto()
    MOST_SHARES = auto()


class PartField(IntEnum):
    """A tile function for a run of rows."""

    TILE = 0
    DATA = auto()
    LANES = auto()
    VECTORS = auto()  # the most that a planar tile takes, or 0
    FIRST_ROW = auto()
    SCRATCH_AT = auto()
    SHARE_BYTES = auto()  # for each share: the tile's scratch, then one packed tile of x and one of y
    SIDES = auto()


class Side(IntEnum):
    LENGTH = 0
    DTYPE = auto()
    ITEM_BYTES = auto()
    PACKED_AT = auto()
    COPY = auto()
    TRANSPOSE = auto()


PART_WORDS = PartField.SIDES + 2 * len(Side)


def side_of(sides: Pointer, is_y: bool) -> dict[Side, Value]:
    return {field: sides[is_y * len(Side) + field] for field in Side}
