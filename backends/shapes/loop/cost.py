"""The cost model of `loop`."""

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.loop.byte_schedule import ByteLayout, byte_layout
from cse_compiler.backends.shapes.loop.compact.layout import applies, best_passes
from cse_compiler.backends.shapes.loop.tuning import product_uses, tile_lanes


def cycles(profile: Profile, job: Job) -> float:
    if applies(profile.sum_list, job):
        return job.batch * best_passes(profile, job)[0].cycles
    in_bytes = faster_in_bytes(profile, job)
    return in_bytes.cycles if in_bytes else _full_width_cycles(profile, job)


def faster_in_bytes(profile: Profile, job: Job) -> ByteLayout | None:
    """Bytes leave no room for shared sums, so they must beat whatever sharing would save."""
    layout = byte_layout(profile.sum_list, job)
    return layout if layout and layout.cycles < _full_width_cycles(profile, job) else None


def _full_width_cycles(profile: Profile, job: Job) -> float:
    costs, lanes, rows, columns = job.costs, tile_lanes(job), profile.rows, profile.columns
    tiles, vectors = job.tiles(lanes)
    terms = profile.terms(costs.reach_of_wide_panels)
    multiplied = profile.weighted * (profile.repeats < product_uses(job))  # the share of terms
    if not job.target.vector_bytes:
        per_term = costs.scalar_loop_term + (costs.scalar_loop_product + job.product_surcharge) * multiplied
        return job.batch * (
            terms * per_term + costs.scalar_loop_row * rows + costs.scalar_loop_column * columns
        )
    if lanes == 1:
        arithmetic = terms * (costs.loop_term + costs.loop_product * multiplied)
        walking = max(arithmetic, costs.streaming(terms * (2 + 4 * multiplied)))
        return costs.loop_call + walking + costs.loop_row * rows + costs.loop_column * columns
    load = job.load_cycles(lanes) * (costs.loop_tile_load + costs.loop_tile_weighted_load * profile.weighted)
    copying = costs.loop_tile_row_or_column * vectors * (rows + columns)
    return tiles * (costs.loop_tile + max(load, costs.loop_tile_least_term) * terms + copying)
