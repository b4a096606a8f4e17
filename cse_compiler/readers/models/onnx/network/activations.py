"""Functions of one element."""

from typing import Any

from cse_compiler.model import steps
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.elementwise import clipped
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.onnx.nodes import MICROSOFT
from cse_compiler.readers.models.values import NotRead

_PLAIN = "Sigmoid Tanh Mish Softplus Softsign Exp Log Erf Sin Cos Abs Sign Floor Ceil Round Sqrt Reciprocal"
# Each operator's formula, and the attributes that are its alpha and its beta, with their defaults.
_FUNCTIONS: dict[str, tuple[str, dict[str, float]]] = {
    **{name: (name.lower(), {}) for name in _PLAIN.split()},
    "LeakyRelu": ("leaky-relu", {"alpha": 0.01}),
    "ThresholdedRelu": ("thresholded-relu", {"alpha": 1}),
    "Elu": ("elu", {"alpha": 1}),
    "Selu": ("elu", {"alpha": 1.6732632, "gamma": 1.050701}),
    "Celu": ("celu", {"alpha": 1}),
    "Swish": ("silu", {"alpha": 1}),
    "HardSigmoid": ("hard-sigmoid", {"alpha": 0.2, "beta": 0.5}),
    "HardSwish": ("hard-swish", {}),
    "Shrink": ("shrink", {"lambd": 0.5, "bias": 0}),
}


def activated(x: View, name: str, parameters: list[Any]) -> View:
    """Also the activation that is fused into one of ONNX Runtime's operators, if it has one."""
    if name in ("Relu", "Clip"):
        return clipped(x, *(parameters if name == "Clip" else [0]))
    if name in _FUNCTIONS:
        formula, defaults = _FUNCTIONS[name]
        return x.real().then(
            steps.Activation(formula, *[*parameters, *[*defaults.values()][len(parameters) :]])
        )
    if name:
        raise NotRead(f"its activation {name} is not supported")
    return x


@reads("Relu")
def _function(call: Call) -> View:
    defaults = _FUNCTIONS.get(call.node.op_type, ("", {}))[1]
    return activated(
        call.view(), call.node.op_type, [*(defaults | call.attributes).values()][: len(defaults)]
    )


for _name, (_, _defaults) in _FUNCTIONS.items():
    reads(_name, " ".join(_defaults))(_function)


@reads("Gelu", "approximate", ("", MICROSOFT))
def _gelu(call: Call) -> View:
    if (way := call.attributes.get("approximate", "none")) not in ("none", "tanh"):
        raise NotRead(f"its approximation {way!r} is unknown")
    return call.view().real().then(steps.Activation("tanh-gelu" if way == "tanh" else "gelu"))


@reads("QuickGelu", "alpha", (MICROSOFT,))
def _quick_gelu(call: Call) -> View:
    return activated(call.view(), "Swish", [call.attributes.get("alpha", 1.702)])


@reads("PRelu")
def _prelu(call: Call) -> View:
    x, slopes = call.view(), call.array(1)
    if call.constants.opset < 7 and slopes.ndim == 1:  # then they ran along the channels
        slopes = slopes.reshape(-1, *[1] * (x.rank - 2))
    return activated(x, "LeakyRelu", [x.spread(slopes)])
