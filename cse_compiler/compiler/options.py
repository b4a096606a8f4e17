"""The options of `compile` and `emit`, as the user gave them."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import DTypeLike

from cse_compiler.backends.microkernels import microkernels_named
from cse_compiler.backends.targets import Target
from cse_compiler.base.errors import option, whole_number
from cse_compiler.base.sizes import byte_count
from cse_compiler.compiler.budget import Budget
from cse_compiler.passes.manager import Watch


@dataclass(frozen=True, kw_only=True)
class Options:
    target: Target
    dtype: DTypeLike | None = None
    out_dtype: DTypeLike | None = None
    input_range: tuple[float, float] | None = None
    passes: str | None = None
    backend: str = "auto"
    batch: int = 1
    seed: int = 0
    smallest: bool = False
    max_flash: int | None = None
    max_ram: int | None = None
    flash_share: float = 1  # of the layers' budget. `quantize` plans with a little less than all of it
    watch: Watch = field(default_factory=Watch)

    def __post_init__(self) -> None:
        microkernels_named(self.backend)
        whole_number("batch", self.batch, 1)
        whole_number("seed", self.seed, 0, 2**64 - 1)

    @property
    def budget(self) -> Budget:
        return Budget(self.max_flash, self.max_ram)


def limits_in_bytes(max_flash: int | str | None, max_ram: int | str | None) -> dict[str, Any]:
    """As keywords of `Options`. Users may give a size as text, such as "60k"."""
    given = {"max_flash": max_flash, "max_ram": max_ram}
    return {
        keyword: None if size is None else byte_count(option(keyword).rstrip("="), size)
        for keyword, size in given.items()
    }
