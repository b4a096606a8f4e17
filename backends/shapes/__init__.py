"""The backends: one shape of code to a folder, or to a file if it is small."""

from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.csr import CSR
from cse_compiler.backends.shapes.dense import DENSE
from cse_compiler.backends.shapes.loop import LOOP
from cse_compiler.backends.shapes.table import TABLE
from cse_compiler.backends.shapes.unrolled import UNROLLED
from cse_compiler.backends.shapes.yardsticks.baseline import BASELINE, EXPANDED
from cse_compiler.backends.shapes.yardsticks.paper_loop import PAPER_LOOP

BACKENDS: dict[str, Backend] = {
    backend.name: backend for backend in (TABLE, LOOP, UNROLLED, DENSE, CSR, PAPER_LOOP, BASELINE, EXPANDED)
}
