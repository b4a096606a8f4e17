"""Matrices and reporting that the benchmarks share."""

import argparse
import os
import platform
import re
import statistics
from pathlib import Path

import numpy as np

import cse_compiler as cc
from cse_compiler.backends.targets import find_target
from cse_compiler.base.files import write_atomically

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
DATA = Path(os.environ.get("CSEC_DATA", ROOT.parent / "shared" / "data"))
LAYERS = [f"cifar/conv{number}_weights.csv" for number in (1, 2, 4, 6)] + [
    "radio/vgg_conv_lyr2.csv",
    "radio/vgg_dense_1.csv",
]
DENSITIES = (0.25, 0.5, 0.75)
geometric_mean = statistics.geometric_mean


def random_matrix(rows, columns, density, values=(-1, 1), seed=0):
    """Exactly density × size non-zeros, at uniform places and with uniform values."""
    random, values = np.random.default_rng(seed), np.asarray(values)
    matrix = np.zeros(rows * columns, values.dtype)
    count = round(density * matrix.size)
    matrix[:count] = random.choice(values, count)
    return random.permutation(matrix).reshape(rows, columns)


def symmetric(levels):
    return [code for code in range(-levels // 2, levels // 2 + 1) if code]


def trained_layers():
    """Empty where the data is absent."""
    if not DATA.is_dir():
        print(f"{DATA} is absent, so the real matrices are left out; set CSEC_DATA")
        return {}
    return {
        name.removesuffix(".csv").removesuffix("_weights"): cc.load_matrix(DATA / name, transpose=True)
        for name in LAYERS
    }


def options(description, parts, runs=None):
    """With `runs`, the parts are measured that often by default, one whole run after the other."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)}; default: all")
    parser.add_argument("--write", action="store_true", help="update the docs")
    if runs:
        parser.add_argument("--runs", type=int, default=runs, help=f"default: {runs}")
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    chosen.parts = chosen.parts or list(parts)
    return chosen


def hardware():
    host, info = find_target("host"), Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    vectors = "AVX-512" if host.has_avx512 else "AVX2" if host.has_avx2 else "no AVX2"
    return f"{model[1] if model else platform.machine()} ({host.cpu}, {vectors}), {os.cpu_count()} cores"


def goal(text, is_met):
    """Goals are ours and not the user's, so they are printed and never published."""
    print(f"goal {'met' if is_met else 'MISSED'}: {text}", flush=True)


def span(values, form):
    """From the least to the most."""
    values = list(values)
    return "–".join(dict.fromkeys(form(value) for value in (min(values), max(values))))


def ratio_span(ratios):
    return span(ratios, lambda ratio: f"{ratio:.{1 if ratio >= 2 else 2}f}") + "×"


def micro_span(seconds):
    return span(seconds, lambda time: f"{time * 1e6:,.0f}" if time >= 1e-5 else f"{time * 1e6:.2g}")


def table(heading, rows):
    def cell(value):
        return "" if value is None else f"{value:,}" if isinstance(value, int | np.integer) else str(value)

    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def _around_marks(page, name):
    """The page in three parts, of which the second stands between the two marks of this name."""
    found = re.fullmatch(
        f"(.*<!-- {name} -->\n)(.*)(<!-- /{name} -->.*)", (DOCS / page).read_text(), re.DOTALL
    )
    if not found:
        raise SystemExit(f"docs/{page} lacks the marks for {name}")
    return found.groups()


def published(page, name):
    return _around_marks(page, name)[1]


def publish(page, name, text, write):
    """Print `text`, and with `write` put it between the page's two marks of this name."""
    print(f"\n{text}\n", flush=True)
    if write:
        before, _, after = _around_marks(page, name)
        write_atomically(DOCS / page, f"{before}{text}\n{after}")


def save_plot(figure, name, write):
    if write:
        (DOCS / "images").mkdir(exist_ok=True)
        figure.savefig(DOCS / "images" / name, dpi=100, bbox_inches="tight", metadata={"Software": None})
