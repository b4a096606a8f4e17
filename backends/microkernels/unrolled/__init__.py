"""The graph as straight-line code."""

from cse_compiler.backends.microkernels.base import Backend
from cse_compiler.base.limits import Extent

MAX_TERMS = 1_000_000


def _refusal(extent: Extent, final: bool) -> str:
    terms = extent.terms + extent.rows
    if terms <= (MAX_TERMS if final else 2 * MAX_TERMS):  # passes seldom halve them
        return ""
    return (
        f"this graph is too big to unroll: {terms:,} terms, over the limit of {MAX_TERMS:,}; use backend "
        "'loop' or 'auto'"
    )


BACKEND = Backend("unrolled", _refusal)
