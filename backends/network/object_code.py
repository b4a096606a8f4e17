"""A network as files for a C program."""

from cse_compiler.backends.network.compiled import CompiledLayer, CompiledNetwork
from cse_compiler.backends.network.exports import add_network_exports
from cse_compiler.backends.network.header import network_header
from cse_compiler.backends.network.linking import Linked
from cse_compiler.backends.network.state import WORD_BYTES
from cse_compiler.backends.objects.object_code import ObjectFiles
from cse_compiler.base.files import SideFile


class NetworkCode(ObjectFiles, CompiledNetwork):
    """Made by `emit` from a model."""

    def __init__(self, name: str, linked: Linked, layers: list[CompiledLayer], cycles: float) -> None:
        self.name, self.layers, self.cycles = name, layers, cycles
        self.model, self._machine = linked.model, linked.target
        self._exports = add_network_exports(linked, name)
        self._arena = linked.arena
        self._routines = {step: own[0].routine for step, own in linked.variants.items()}
        self._data = bytes(linked.data)
        self._lasting_bytes = linked.state.nbytes and linked.state.nbytes + WORD_BYTES

    @property
    def _header_file(self) -> SideFile:
        return SideFile.stamped(network_header(self, self.name, self._exports, self._firmware_text))
