"""Compressed sparse rows: the paper's yardstick, and the best code for a matrix with almost nothing in it."""

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.gather import sum_range, unroll_for

from cse_compiler.arrays import narrowest
from cse_compiler.ir.evaluate import flattened
from cse_compiler.ir.network import Network


class Csr(Backend):
    name = "csr"
    takes_scales = False

    def keeps(self, network: Network, job: Job) -> bool:
        return not network.shared

    def adapt(self, network: Network, job: Job) -> tuple[Network, str]:
        return flattened(network), "flatten" if network.shared else ""

    def cycles(self, profile: Profile, job: Job) -> float:
        lanes = job.batch_lanes(4)
        tiles, vectors = job.tiles(lanes)
        per_term = 1.6 if job.target.vector_bytes else 5.0
        if lanes > 1:
            per_term = 1 + job.load_cycles(lanes) * (
                1.2 if profile.columns * lanes * job.x_dtype.itemsize < 24e3 else 1.9
            )
        return tiles * (profile.nonzeros * per_term + profile.rows * (7 + 2 * vectors))

    def build(self, network: Network, job: Job) -> Program:
        program = Program(job, job.batch_lanes(4))
        code = program.main
        values = code.constants(job.stored(network.weights))
        columns = code.constants(narrowest(network.sources))
        ends = code.constants(narrowest(network.starts[1:]))
        start = code.variable(code.index(0))
        with code.loop(0, network.rows) as row:
            end = code.index(ends[row])
            total = sum_range(
                code,
                start.value,
                end,
                unroll_for(program, len(network.sources) / network.rows),
                lambda so_far, at, ahead: so_far.plus_product(
                    code.read_x((columns + at)[ahead]), (values + at)[ahead].to(job.y_dtype)
                ),
            )
            code.write_y(row, total)
            start.value = end
        return program.finish()
