"""What a node is, and what a call of a local function stands for."""

from collections.abc import Iterator
from typing import Any

import onnx

MICROSOFT = "com.microsoft"
QONNX = "qonnx.custom_op.general"
FINN = "finn.custom_op.fpgadataflow"
_OTHER_NAMES = {
    "ai.onnx": "",
    "onnx.brevitas": QONNX,
    "finn.custom_op.general": QONNX,
    "finn": FINN,
    f"{FINN}.hls": FINN,
    f"{FINN}.rtl": FINN,
}


def domain_of(holder: Any) -> str:
    """Of a node or an opset import, under one name where it has had several."""
    return _OTHER_NAMES.get(holder.domain, str(holder.domain))


def kind_of(node: Any) -> tuple[str, str]:
    domain = domain_of(node)
    return domain, node.op_type.removesuffix("_hls").removesuffix("_rtl") if domain == FINN else node.op_type


def title_of(node: Any) -> str:
    return f"{node.domain}.{node.op_type}" if domain_of(node) else str(node.op_type)


def input_of(node: Any, index: int | None) -> str:
    """Empty for an input that is left out."""
    return str(node.input[index]) if index is not None and index < len(node.input) else ""


def attributes_of(node: Any) -> dict[str, Any]:
    return {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}


def subgraphs_of(node: Any) -> Iterator[Any]:
    for attribute in node.attribute:
        yield from [attribute.g] if attribute.HasField("g") else attribute.graphs


def body_of(function: Any, call: Any) -> Any:
    """The function as a graph, with the attributes of this call filled in."""
    body = onnx.GraphProto(node=function.node)
    _fill_in(body, {attribute.name: attribute for attribute in (*function.attribute_proto, *call.attribute)})
    return body


def _fill_in(graph: Any, given: dict[str, Any]) -> None:
    for node in graph.node:
        for subgraph in subgraphs_of(node):
            _fill_in(subgraph, given)
        for attribute in [one for one in node.attribute if one.ref_attr_name]:
            name = attribute.name
            if attribute.ref_attr_name in given:
                attribute.CopyFrom(given[attribute.ref_attr_name])
                attribute.name = name
            else:
                node.attribute.remove(attribute)
