"""Backends that are there to be measured against. Each has one microkernel, of its own name."""

from cse_compiler.backends.microkernels.base import Backend, dense_refusal


def _storing_every_entry(name: str) -> Backend:
    return Backend(name, lambda extent, final: dense_refusal(name, extent.rows * extent.columns), False, True)


YARDSTICKS = (
    Backend("paper-loop", takes_scales=False, is_yardstick=True),
    _storing_every_entry("baseline"),
    _storing_every_entry("expanded"),
)
