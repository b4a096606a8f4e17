"""The backends: one shape of code to a file."""

from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.baseline import Baseline, Expanded
from cse_compiler.backends.shapes.csr import Csr
from cse_compiler.backends.shapes.dense import Dense
from cse_compiler.backends.shapes.loop import Loop
from cse_compiler.backends.shapes.paper_loop import PaperLoop
from cse_compiler.backends.shapes.table import Table
from cse_compiler.backends.shapes.unrolled import Unrolled

BACKENDS: dict[str, Backend] = {
    backend.name: backend
    for backend in (Table(), Loop(), Unrolled(), Dense(), Csr(), PaperLoop(), Baseline(), Expanded())
}
