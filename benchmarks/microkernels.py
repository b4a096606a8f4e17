"""Each microkernel against the best of the others, over a wide grid. No page has these figures.

One that nowhere wins by 10% does not earn its place. Hosts are timed, and microcontrollers emulated.
"""

import contextlib
from collections import defaultdict

import numpy as np

import cse_compiler as cc
from benchmarks import common
from benchmarks.common import random_matrix, table
from benchmarks.small_cores import VALUES, whole_layer
from cse_compiler.backends.microkernels import MICROKERNELS
from cse_compiler.backends.targets import find_target
from cse_compiler.base.timing import time_in_turn
from cse_compiler.compiler.checking import check_product, random_input
from cse_compiler.compiler.kernel import Kernel
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.compiler.programs import Programs
from cse_compiler.compiler.selector import Selector

HOST_CASES, CORE_CASES = 1200, 300
WEIGHTS = VALUES | {"±1": (-1, 1)}
_WORTH_TIMING = 5  # times the best estimate
_WORTH_A_PLACE = 1.1


def random_weights(random, sides):
    """A matrix and its description. One in eight is a depthwise convolution's."""
    values = random.choice(["ternary", "ternary", "ternary", "±1", "2-bit", "4-bit", "8-bit"]).item()
    density = 1 if values == "±1" else random.choice([0.01, 0.05, 0.2, 0.5, 0.7, 1]).item()
    rows, columns = (int(side) for side in np.exp(random.uniform(*np.log(sides), 2)))
    if random.random() < 1 / 8:
        channels = min(rows, 128)
        taps = random_matrix(9, channels, max(density, 0.5), WEIGHTS[values])
        return np.hstack([np.diag(tap) for tap in taps]), f"depthwise 3×3, {channels} channels, {values}"
    matrix = random_matrix(rows, columns, density, WEIGHTS[values])
    dead = random.random(columns) < random.choice([0, 0, 0, 0.1, 0.4])
    matrix[:, dead], matrix[0, 0] = 0, 1
    unread = f", {dead.mean():.0%} of the columns zero" if dead.any() else ""
    return matrix, f"{rows}×{columns} {values}, α = {density}{unread}"


def users_graph(random, matrix):
    """Now and then, the passes of a user: shared sums that a search found, or tables."""
    searches = ["fast"] * 2 if np.count_nonzero(matrix) < 20_000 else []
    passes = random.choice([*searches, "group-columns", "group-columns{entries=16}"]).item()
    return passes if np.count_nonzero(matrix) < 300_000 and random.random() < 0.2 else None


def rivals(prepared):
    """The microkernels that `auto` weighs, with the best estimate of each."""
    choices = sorted(Selector(prepared, "auto").choices, key=lambda one: one.cycles, reverse=True)
    return {one.microkernel.name: one.cycles for one in choices}


def timed_calls(prepared, worth_timing):
    """A checked call for each microkernel whose estimate is within that factor of the best."""
    estimates, calls = rivals(prepared), {}
    for microkernel, cycles in estimates.items():
        if cycles <= worth_timing * min(estimates.values()) + 1000:
            kernel = Kernel(Programs(Selector(prepared, microkernel).fastest(), "", 1))
            x = random_input(kernel, prepared.job.batch, 0)
            check_product(kernel, prepared.matrix.csr, x, y := kernel(x))
            calls[microkernel] = (lambda x, kernel=kernel, y=y: kernel(x, y)), x
    return calls


def host_case(seed):
    """Its description, and the seconds of each microkernel."""
    random = np.random.default_rng(seed)
    matrix, name = random_weights(random, (3 if seed % 2 else 150, 1500))
    targets = [one for one in ("host", "host", "x86-64-v3", "x86-64") if not find_target(one).missing_here()]
    dtype = random.choice(["float32", "float32", "float64", "int8", "int8", "uint8", "int16"]).item()
    ranges = {"int8": [None, None, (-1, 1), (-8, 7)], "uint8": [None, (0, 15), (0, 3)]}.get(dtype, [None])
    options = Options(
        target=find_target(random.choice(targets).item()),
        dtype=dtype,
        input_range=ranges[random.integers(len(ranges))],
        batch=random.choice([1, 1, 1, 2, 2, 4, 6, 8, 16, 64, 256]).item(),
        passes=users_graph(random, matrix),
    )
    calls = timed_calls(Prepared.of(matrix, options), _WORTH_TIMING)
    facts = [name, dtype + f" in {options.input_range}" * bool(options.input_range), f"B = {options.batch}"]
    facts += [f"`{options.passes}`"] * bool(options.passes) + [options.target.name]
    return ", ".join(facts), time_in_turn(calls, rounds=7, burst=0.001), "time"


def core_case(seed):
    """A whole layer within a budget; or the smallest that each microkernel makes of it."""
    random = np.random.default_rng(seed)
    matrix, name = random_weights(random, (6, 260))
    target, passes = ["cortex-m0", "cortex-m4", "rv32imc", "rv32ec"][seed % 4], users_graph(random, matrix)
    plain_bytes = min(matrix.size * np.log2(len(np.unique(matrix))) / 8, 2 * np.count_nonzero(matrix))
    limits = {
        "max_flash": int(plain_bytes * np.exp(random.uniform(0, 2.5)) + random.uniform(400, 2500)),
        "max_ram": int(np.exp(random.uniform(np.log(150), np.log(8000)))),
    }
    limits = {"smallest": True} if random.random() < 0.2 else limits
    prepared = Prepared.of(matrix, Options(target=find_target(target), dtype="int8", passes=passes))
    figures = {}
    for microkernel in rivals(prepared.with_job(counts_bytes=True)):
        with contextlib.suppress(cc.CompileError):  # it does not fit
            layer = whole_layer(matrix, target, microkernel, passes=passes, **limits)
            figures[microkernel] = layer.flash if "smallest" in limits else layer.cycles
    budget = "" if "smallest" in limits else ", in {max_flash:,}; {max_ram:,}".format(**limits)
    return (
        f"{name}{f', `{passes}`' * bool(passes)}{budget}, {target}",
        figures,
        "cycles" if budget else "flash",
    )


def margin(figures, microkernel):
    """The best of the others over its own."""
    return min(figure for one, figure in figures.items() if one != microkernel) / figures[microkernel]


def wins(case, count, repeats=0):
    """Among so many noisy races a win may be luck. So the widest is the least of `repeats` more runs."""
    margins, cases, rows = defaultdict(dict), {}, []
    for seed in range(count):
        name, figures, _ = cases[seed] = case(seed)
        print(name, {one: f"{figure:.3g}" for one, figure in figures.items()}, flush=True)
        for microkernel in figures if len(figures) > 1 else ():
            margins[microkernel][seed] = margin(figures, microkernel)
    for microkernel in filter(margins.__contains__, MICROKERNELS):
        own, confirmed = margins[microkernel], set()
        while (seed := max(own, key=own.get)) not in confirmed:
            own[seed] = min([own[seed], *(margin(case(seed)[1], microkernel) for _ in range(repeats))])
            confirmed.add(seed)
        clear, (name, _, unit) = sum(one >= _WORTH_A_PLACE for one in own.values()), cases[seed]
        rows.append([f"`{microkernel}`", len(own), clear, f"{own[seed]:.2f}× in {unit}", name])
    return table(["microkernel", "races", "won by 10%", "widest win", "its case"], rows)


PARTS = {
    "hosts": lambda: f"{common.hardware()}.\n\n{wins(host_case, HOST_CASES, repeats=2)}",
    "cores": lambda: wins(core_case, CORE_CASES),
}

if __name__ == "__main__":
    chosen = common.options(__doc__, PARTS)
    for part in chosen.parts:
        print(f"\n{PARTS[part]()}\n")
