"""Limits on flash and RAM."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from cse_compiler.base.errors import option

_FLASH_BEYOND_WEIGHTS, _DEFAULT_RAM = 2000, 8000


class Size(NamedTuple):
    flash: int  # code + constants
    scratch: int
    stack: int

    @property
    def ram(self) -> int:
        return self.scratch + self.stack

    def __str__(self) -> str:
        return f"{self.flash:,} bytes of flash and {self.ram:,} of RAM"


class Budget(NamedTuple):
    """None sets no limit."""

    flash: int | None = None
    ram: int | None = None

    @classmethod
    def default(cls, rows: int, columns: int) -> "Budget":
        """Of `auto` on a microcontroller: little more than plain int8 weights would take."""
        return cls(rows * columns + _FLASH_BEYOND_WEIGHTS, _DEFAULT_RAM)

    @property
    def is_set(self) -> bool:
        return self != (None, None)

    def holds(self, size: Size) -> bool:
        return (self.flash is None or size.flash <= self.flash) and (self.ram is None or size.ram <= self.ram)

    def distance(self, size: Size) -> tuple[int, float]:
        """How many limits a size breaks, and by what factor in all."""
        pairs = (size.flash, self.flash), (size.ram, self.ram)
        factors = [(used + 1) / (most + 1) for used, most in pairs if most is not None]
        return sum(factor > 1 for factor in factors), math.prod(max(1, factor) for factor in factors)

    def __str__(self) -> str:
        limits = ("max_flash", self.flash), ("max_ram", self.ram)
        return " and ".join(option(keyword, most) for keyword, most in limits if most is not None)

    def least_that_would(self, sizes: Iterable[Size]) -> str:
        """How to raise this budget until it holds one of `sizes`: by one limit alone, if that will do."""
        sizes = list(sizes)
        flash = [size.flash for size in sizes if Budget(ram=self.ram).holds(size)]
        ram = [size.ram for size in sizes if Budget(flash=self.flash).holds(size)]
        ways = [Budget(flash=min(flash))] if flash else []
        ways += [Budget(ram=min(ram))] if ram else []
        return ", or else ".join(map(str, ways or [Budget(min(sizes).flash, min(sizes).ram)]))
