"""Top-down CSE: share the pair of terms that occurs in the most sums, again and again."""

from dataclasses import dataclass

from cse_compiler.passes.base import NetworkPass, register_pass
from cse_compiler.passes.search.greedy import top_down
from cse_compiler.passes.search.shifted_sums import ShiftedSums

from cse_compiler.ir.network import Network


@register_pass
@dataclass(frozen=True)
class TopDown(NetworkPass):
    name = "top-down"
    shifts: bool = False  # also match a pair with itself times a power of two

    def rewrite(self, network: Network, seed: int) -> Network:
        return top_down(ShiftedSums.split(network, self.shifts)).join()
