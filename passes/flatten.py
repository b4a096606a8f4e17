"""Undoes all sharing."""

from dataclasses import dataclass

from cse_compiler.passes.base import NetworkPass, register_pass

from cse_compiler.ir.evaluate import flattened
from cse_compiler.ir.network import Network


@register_pass
@dataclass(frozen=True)
class Flatten(NetworkPass):
    name = "flatten"

    def rewrite(self, network: Network, seed: int) -> Network:
        return flattened(network)
