"""A network as a C file and its header, printed from the same routines that LLVM would get."""

import re
from collections.abc import Iterator

from cse_compiler.backends.c_source.functions import CFunction
from cse_compiler.backends.c_source.instructions import C_TYPES
from cse_compiler.backends.c_source.prelude import prelude
from cse_compiler.backends.c_source.source import CFiles
from cse_compiler.backends.network.compiled import CompiledNetwork
from cse_compiler.backends.network.header import network_header, parameters_of
from cse_compiler.backends.network.object_code import NetworkCode
from cse_compiler.base.files import SideFile

_FUNCTION = re.compile(r"^define (?:internal )?void (@[\w.]+)\(([^)]*)\)[^\n]*\n\{\n(.*?)^\}", re.M | re.S)
_BLOCK = re.compile(r"^(@[\w.]+) = internal global \[(\d+) x i8\]", re.M)
_GLOBAL = re.compile(r"@[\w.]+")
_BYTES_A_LINE = 27


class NetworkSource(CFiles, CompiledNetwork):
    """Made by `emit` from a model, for a path that ends in .c."""

    def __init__(self, code: NetworkCode) -> None:
        self.name, self.model, self.layers, self.cycles = code.name, code.model, code.layers, code.cycles
        self._machine, self.scratch_bytes = code._machine, code.scratch_bytes
        self.constant_bytes = len(code._data)
        header = network_header(self, self.name, code._exports)
        text = re.sub(r'^@"csec\.data".*', "", code._exports.llvm_ir, flags=re.M)
        unquoted = re.sub(r'([%@])"([\w.]+)"', r"\1\2", text)
        module = _Module(unquoted, self.name, parameters_of(self.model, self.name))
        functions = "\n".join(module.functions)
        parts = prelude(functions), *module.arrays(code._data), functions
        self._set_files(SideFile.stamped(header), header, *parts)


class _Module:
    def __init__(self, text: str, name: str, exported: dict[str, list[str]]) -> None:
        self._name, self._exported = name, {f"@{function}": own for function, own in exported.items()}
        self._defined = {symbol: (arguments, body) for symbol, arguments, body in _FUNCTION.findall(text)}
        self._sizes = {symbol: int(size) for symbol, size in _BLOCK.findall(text)}
        self._used: dict[str, None] = {}
        self.functions: list[str] = []  # each after those that it calls
        for symbol in self._exported:
            self._use(symbol)

    def arrays(self, data: bytes) -> Iterator[str]:
        for symbol in self._used:
            if symbol in self._sizes:
                yield f"static BYTES({self._sizes[symbol]}) {self._spelled(symbol)};\n"
            elif symbol not in self._defined:
                data = data or b"\0"  # C has no array of 0 bytes
                lines = (data[at : at + _BYTES_A_LINE] for at in range(0, len(data), _BYTES_A_LINE))
                values = ",\n".join(",".join(map(str, line)) for line in lines)
                yield f"static const BYTES({len(data)}) {self._spelled(symbol)} = {{{{\n{values}\n}}}};\n"

    def _spelled(self, symbol: str) -> str:
        if symbol in self._exported:
            return symbol[1:]
        return f"{self._name}_own" + symbol.removeprefix("@csec").replace(".", "_")

    def _use(self, symbol: str) -> str:
        """What stands for a global in an expression. A function is printed when it is first used."""
        if symbol not in self._used:
            self._used[symbol] = None
            if symbol in self._defined:
                self.functions.append(self._function(symbol))
        return self._spelled(symbol) if symbol in self._defined else f"(uintptr_t)&{self._spelled(symbol)}"

    def _function(self, symbol: str) -> str:
        function = CFunction(*self._defined[symbol])
        if symbol in self._exported:
            parameters, storage = self._exported[symbol], ""
            names = [f"(uintptr_t){parameter.rpartition('*')[2]}" for parameter in parameters]
        else:
            names, storage = [f"a{place}" for place in range(len(function.arguments))], "static "
            parameters = [
                f"{C_TYPES[one.llvm_type]} {name}"
                for one, name in zip(function.arguments, names, strict=True)
            ]
        body = function.text(dict(zip((one.word for one in function.arguments), names, strict=True)))
        body = re.sub(r"(@\w+)\((.*)\);", self._with_pointers, body)
        body = _GLOBAL.sub(lambda found: self._use(found[0]), body)
        return f"{storage}void {self._spelled(symbol)}({', '.join(parameters) or 'void'})\n{{\n{body}}}\n"

    def _with_pointers(self, call: re.Match[str]) -> str:
        """A call of an exported function, which takes no integers for addresses."""
        pairs = zip(self._exported[call[1]], call[2].split(", "), strict=True)
        arguments = (f"({parameter.rpartition('*')[0]}*){one}" for parameter, one in pairs)
        return f"{call[1]}({', '.join(arguments)});"
