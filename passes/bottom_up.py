"""Bottom-up CSE: share the largest pattern that two sums have in common, again and again."""

from dataclasses import dataclass

from cse_compiler.passes.base import NetworkPass, register_pass
from cse_compiler.passes.search.greedy import bottom_up
from cse_compiler.passes.search.shifted_sums import ShiftedSums

from cse_compiler.ir.network import Network


@register_pass
@dataclass(frozen=True)
class BottomUp(NetworkPass):
    name = "bottom-up"

    def rewrite(self, network: Network, seed: int) -> Network:
        return bottom_up(ShiftedSums.split(network, shifts=False)).join()
