"""Writes the README's figures from the tables that the other benchmarks have put into the docs.

It measures nothing. A test holds the README against it, so the two cannot drift apart.
"""

import argparse
import re
from operator import itemgetter

from benchmarks.common import publish, published, table

NETWORKS = {
    "kws": "keyword spotting",
    "resnet": "ResNet",
    "vww": "visual wake words",
    "ad01": "anomaly detection",
    "ternary resnet": "ResNet, random ternary weights",
}
QUANTIZED = {"kws": "1.6, 3 seeds", "resnet": "1.9, 3 seeds"}
# The README's name for a row, its table in docs/performance.md, and its first cells there.
ON_HOSTS = [
    ("ternary 1000×1000, one float32 vector", "speed", "one vector, α = 0.25 to 0.75"),
    ("trained ternary layers, 64 float32 vectors", "speed", "six trained ternary layers, B = 64"),
    ("big ternary matrices, one int8 vector", "integers", "ternary, α = 0.6, B = 1"),
    ("the same, 64 int8 vectors", "integers", "ternary, α = 0.6, B = 64"),
    ("4-bit matrices, one int8 vector", "integers", "4-bit weights, B = 1"),
    ("8-bit matrices, 64 int8 vectors", "integers", "8-bit weights, B = 64"),
    ("MLPerf Tiny's ResNet", "models", "resnet"),
    ("the same, with random ternary weights", "models", "ternary-resnet"),
]


def row(page, name, *first_cells):
    """The one row of a published table that begins with these cells, by its headings."""
    lines = [line for line in published(page, name).splitlines() if line.startswith("|")]
    heading, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    (found,) = (cells for cells in rows if tuple(cells[: len(first_cells)]) == first_cells)
    return dict(zip(heading, found, strict=True))


def phrase(page, name, pattern):
    return re.search(pattern, published(page, name))[1]


def on_a_microcontroller():
    columns = "gain from", "M cycles", "CMSIS-NN (our speed)", "record (our speed)"
    rows = [
        [title, *itemgetter(*columns)(row("small-cores.md", "parts", "`stm32l4r5`", name))]
        for name, title in NETWORKS.items()
    ]
    return table(["network", *columns], rows)


def after_quantize():
    rows = []
    for name, setting in QUANTIZED.items():
        pair = [row("quantizing.md", "accuracy", name, one) for one in ("the original", setting)]
        changes = (" → ".join(one[column] for one in pair) for column in ("M cycles", "accuracy, %"))
        rows.append([NETWORKS[name], *changes])
    return table(["network", "M cycles", "accuracy, %"], rows)


def on_a_host():
    columns = "gain from", "fastest peer", "our speed"
    rows = [[title, *itemgetter(*columns)(row("performance.md", *place))] for title, *place in ON_HOSTS]
    machine = phrase("performance.md", "speed", r"(.*), \d+ cores")
    return f"On one thread of an {machine}:\n\n{table(['job', *columns], rows)}"


def against_da4ml():
    adders = phrase("adders.md", "adders", r"Random ternary: (\S+) fewer")
    logic = phrase("hardware.md", "hardware", r"ours have (.*)\.")
    return (
        f"Searched sums take [{adders} fewer adders](docs/adders.md) than da4ml on random ternary matrices.\n"
        f"As Verilog, they have [{logic}](docs/hardware.md#against-da4ml) in the mean."
    )


FIGURES = {
    "microcontroller": on_a_microcontroller,
    "quantized": after_quantize,
    "host": on_a_host,
    "da4ml": against_da4ml,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the README")
    write = parser.parse_args().write
    for mark, text in FIGURES.items():
        publish("../README.md", mark, text(), write)
