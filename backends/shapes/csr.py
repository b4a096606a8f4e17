"""Compressed sparse rows: the paper's yardstick, and the best code for a matrix with almost nothing in it."""

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.gather import sum_range, unroll_for

from cse_compiler.base.arrays import narrowest
from cse_compiler.ir.evaluate import flattened
from cse_compiler.ir.sum_list import SumList


class Csr(Backend):
    name = "csr"
    takes_scales = False

    def keeps(self, sum_list: SumList, job: Job) -> bool:
        return not sum_list.shared

    def adapt(self, sum_list: SumList, job: Job) -> tuple[SumList, str]:
        return flattened(sum_list), "flatten" if sum_list.shared else ""

    def cycles(self, profile: Profile, job: Job) -> float:
        lanes = job.batch_lanes(4)
        tiles, vectors = job.tiles(lanes)
        per_term = 1.6 if job.target.vector_bytes else 5.0
        if lanes > 1:
            per_term = 1 + job.load_cycles(lanes) * (
                1.2 if profile.columns * lanes * job.x_dtype.itemsize < 24e3 else 1.9
            )
        return tiles * (profile.nonzeros * per_term + profile.rows * (7 + 2 * vectors))

    def build(self, sum_list: SumList, job: Job) -> Program:
        program = Program(job, job.batch_lanes(4))
        code = program.main
        values = code.constants(job.stored(sum_list.weights))
        columns = code.constants(narrowest(sum_list.sources))
        ends = code.constants(narrowest(sum_list.starts[1:]))
        start = code.variable(code.index(0))
        with code.loop(0, sum_list.rows) as row:
            end = code.index(ends[row])
            total = sum_range(
                code,
                start.value,
                end,
                unroll_for(program, len(sum_list.sources) / sum_list.rows),
                lambda so_far, at, ahead: so_far.plus_product(
                    code.read_x((columns + at)[ahead]), (values + at)[ahead].to(job.sum_dtype)
                ),
            )
            code.write_y(row, total)
            start.value = end
        return program.finish()
