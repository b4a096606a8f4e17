"""Limits on flash and RAM, and what to tell a user whose kernel cannot keep to them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from cse_compiler.backends.job import Job
from cse_compiler.base.errors import option

_FLASH_BEYOND_WEIGHTS, _DEFAULT_RAM = 2000, 8000


class Size(NamedTuple):
    flash: int  # code + constants
    ram: int  # scratch + stack

    def __str__(self) -> str:
        return f"{self.flash:,} bytes of flash and {self.ram:,} of RAM"


class Budget(NamedTuple):
    """None sets no limit."""

    flash: int | None
    ram: int | None

    @classmethod
    def of(cls, job: Job) -> "Budget":
        return cls(job.max_flash, job.max_ram)

    @classmethod
    def default(cls, rows: int, columns: int) -> "Budget":
        """Of `auto` on a microcontroller: little more than plain int8 weights would take."""
        return cls(rows * columns + _FLASH_BEYOND_WEIGHTS, _DEFAULT_RAM)

    @property
    def is_set(self) -> bool:
        return self != (None, None)

    def excess(self, size: Size) -> Size:
        return Size(
            *(0 if most is None else max(0, used - most) for used, most in zip(size, self, strict=True))
        )

    def holds(self, size: Size) -> bool:
        return not any(self.excess(size))

    def distance(self, size: Size) -> tuple[int, float]:
        """How many limits a size breaks, and by what factor in all."""
        factors = [(used + 1) / (most + 1) for used, most in zip(size, self, strict=True) if most is not None]
        return sum(factor > 1 for factor in factors), math.prod(max(1, factor) for factor in factors)

    def __str__(self) -> str:
        limits = ("max_flash", self.flash), ("max_ram", self.ram)
        return " and ".join(option(keyword, most) for keyword, most in limits if most is not None)

    def least_that_would(self, sizes: Iterable[Size]) -> str:
        """How to raise this budget until it holds one of `sizes`: by one limit alone, if that will do."""
        sizes = list(sizes)
        flash = [size.flash for size in sizes if not self.excess(size).ram]
        ram = [size.ram for size in sizes if not self.excess(size).flash]
        ways = [Budget(min(flash), None)] if flash else []
        ways += [Budget(None, min(ram))] if ram else []
        return ", or else ".join(map(str, ways or [Budget(*min(sizes))]))
