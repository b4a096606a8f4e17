"""A graph as SVG, PNG, DOT and GraphML."""

import io
from html import escape

import networkx as nx

from cse_compiler.base.extras import require
from cse_compiler.base.markup import printable
from cse_compiler.ir.pictures.placement import (
    FILLS,
    MINUS_COLOUR,
    PLUS_COLOUR,
    REGISTER_COLOUR,
    TITLE_HEIGHT,
    kind_of,
    label_of,
    place_nodes,
)
from cse_compiler.ir.verifier import DiGraph

_TITLE_CHARACTER_WIDTH = 8
_MAX_PNG_SIDE = 16_000


def _half_width(label: str) -> float:
    return max(9, 5 + 3.4 * len(label))


def to_svg(digraph: DiGraph, title: str = "") -> str:
    placement, number = place_nodes(digraph), {node: index for index, node in enumerate(digraph)}
    width = max(placement.width, _TITLE_CHARACTER_WIDTH * len(title) + 16)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{placement.height:.0f}" '
        f'viewBox="0 0 {width:.0f} {placement.height:.0f}" font-family="sans-serif" font-size="11">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="8" y="20" font-size="14">{escape(printable(title))}</text>',
    ]
    for x in placement.registers:
        parts.append(
            f'<path class="registers" stroke="{REGISTER_COLOUR}" stroke-width="6" '
            f'd="M{x:.0f} {TITLE_HEIGHT}V{placement.height:.0f}"/>'
        )
    for operand, user, sign in digraph.edges(data="sign", default=1):
        (x0, y0), (x1, y1) = placement.positions[operand], placement.positions[user]
        style = f'stroke="{PLUS_COLOUR}"' if sign == 1 else f'stroke="{MINUS_COLOUR}" stroke-dasharray="4 2"'
        parts.append(
            f'<path class="edge" data-from="{number[operand]}" data-to="{number[user]}" fill="none" '
            f'{style} opacity=".7" '
            f'd="M{x0:.0f} {y0:.0f}C{x0 + 50:.0f} {y0:.0f} {x1 - 50:.0f} {y1:.0f} {x1:.0f} {y1:.0f}"/>'
        )
    for node, attributes in digraph.nodes(data=True):
        (x, y), label, kind = placement.positions[node], label_of(attributes), kind_of(digraph, node)
        half = _half_width(label)
        parts.append(
            f'<g class="node {kind}" data-node="{number[node]}" transform="translate({x:.0f} {y:.0f})">'
            f'<rect x="{-half:.0f}" y="-9" width="{2 * half:.0f}" height="18" rx="9" '
            f'fill="{FILLS[kind]}" stroke="#3e4c59"/>'
            f'<text y="4" text-anchor="middle">{label}</text></g>'
        )
    return "\n".join([*parts, "</svg>\n"])


def to_png(digraph: DiGraph, title: str = "") -> bytes:
    require("matplotlib", "PNG", "SVG needs nothing")
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    placement = place_nodes(digraph)
    width = max(placement.width, _TITLE_CHARACTER_WIDTH * len(title) + 16)
    figure = Figure(
        figsize=(width / 72, placement.height / 72),
        dpi=72 * min(1.5, _MAX_PNG_SIDE / max(width, placement.height)),
    )
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(placement.height, 0))
    axes.set_axis_off()
    axes.text(8, 20, printable(title), fontsize=13, parse_math=False)
    axes.vlines(placement.registers, TITLE_HEIGHT, placement.height, colors=REGISTER_COLOUR, linewidths=6)
    for wanted, colour, style in (1, PLUS_COLOUR, "solid"), (-1, MINUS_COLOUR, "dashed"):
        lines = [
            (placement.positions[operand], placement.positions[user])
            for operand, user, sign in digraph.edges(data="sign", default=1)
            if sign == wanted
        ]
        axes.add_collection(LineCollection(lines, colors=colour, linestyles=style, linewidths=0.9, alpha=0.7))
    for node, attributes in digraph.nodes(data=True):
        box = {
            "boxstyle": "round,pad=0.3",
            "facecolor": FILLS[kind_of(digraph, node)],
            "edgecolor": "#3e4c59",
        }
        axes.text(
            *placement.positions[node], label_of(attributes), fontsize=10, ha="center", va="center", bbox=box
        )
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def to_dot(digraph: DiGraph, title: str = "") -> str:
    # Graphviz reads both backslash escapes and HTML entities inside a label.
    label = printable(title).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
    number = {node: index for index, node in enumerate(digraph)}
    lines = [
        "digraph adders {",
        f'  label="{label}"; labelloc=t; rankdir=LR;',
        '  node [shape=box, style="rounded,filled", height=0.3, width=0.3];',
    ]
    for node, attributes in digraph.nodes(data=True):
        lines.append(
            f'  n{number[node]} [label="{label_of(attributes)}", '
            f'fillcolor="{FILLS[kind_of(digraph, node)]}"];'
        )
    for operand, user, sign in digraph.edges(data="sign", default=1):
        style = "" if sign == 1 else f' [color="{MINUS_COLOUR}", style=dashed]'
        lines.append(f"  n{number[operand]} -> n{number[user]}{style};")
    for stage in range(len(digraph.graph.get("registers", []))):
        members = "".join(f" n{number[node]};" for node, at in digraph.nodes(data="stage") if at == stage)
        lines.append(f'  subgraph cluster_{stage} {{ label="stage {stage + 1}";{members} }}')
    return "\n".join([*lines, "}\n"])


def to_graphml(digraph: DiGraph, title: str = "") -> str:
    rows, columns = digraph.graph["shape"]
    plain = digraph.copy()
    plain.graph = {
        "name": printable(title),
        "rows": rows,
        "columns": columns,
        "dtype": digraph.graph["dtype"],
    }
    nx.write_graphml_xml(plain, buffer := io.BytesIO(), named_key_ids=True)
    return buffer.getvalue().decode()
