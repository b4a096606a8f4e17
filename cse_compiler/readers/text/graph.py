"""The text form of a graph, as the matrix that it computes."""

from cse_compiler.ir.graph import Graph
from cse_compiler.readers.file import File
from cse_compiler.readers.tensor import Tensor


def read(file: File) -> list[Tensor]:
    return [Tensor(file.name, Graph.from_text(file.text).to_sparse())]
