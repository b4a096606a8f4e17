"""The files that hold a graph, not just a matrix."""

from cse_compiler.ir.graph import Graph
from cse_compiler.readers.file import File
from cse_compiler.readers.formats import GRAPH_TEXT, format_of
from cse_compiler.readers.stored.npz import read_compressed
from cse_compiler.readers.text.graph import graph_in


def read_graph(file: File) -> Graph | None:
    """The graph that `csec opt` or `csec compress` wrote; None for any other file."""
    kind = format_of(file)
    if kind is GRAPH_TEXT:
        return graph_in(file)
    return read_compressed(file) if kind.name == ".npz" else None
