"""The windows of convolutions and pools. One dimension counts as an image of height 1."""

from collections.abc import Sequence
from dataclasses import replace

from cse_compiler.model.steps import Window
from cse_compiler.readers.models.onnx.network.calls import Call
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.values import NotRead

WINDOW_ATTRIBUTES = "auto_pad dilations kernel_shape pads strides"


def as_image(x: View) -> View:
    """In a tensor of (height, width, channels)."""
    if x.merged or x.rank not in (3, 4):
        raise NotRead("only windows over one or two axes of a sample are supported")
    channels, *sides = x.shape
    return x.arranged((*range(1, len(x.shape)), 0), (1, *sides, channels)[-3:])


def from_image(y: View) -> View:
    """After a step on `as_image`'s tensor."""
    *sides, channels = y.stored.shape
    return replace(y, shape=(channels, *sides[3 - len(y.shape) :]))


def window_of(call: Call, x: View, size: Sequence[int]) -> Window:
    sides, attributes = x.shape[1:], call.attributes
    strides, dilation = (attributes.get(name, [1] * len(sides)) for name in ("strides", "dilations"))
    given, mode = attributes.get("pads", [0, 0] * len(sides)), attributes.get("auto_pad") or "NOTSET"
    if not len(size) == len(strides) == len(dilation) == len(given) / 2 == len(sides):
        raise NotRead(f"its window does not have the {len(sides)} axes of its input")
    pads = []
    for axis, side in enumerate(sides):
        total = max(0, (size[axis] - 1) * dilation[axis] - (side - 1) % strides[axis])
        modes = {
            "NOTSET": (given[axis], given[axis + len(sides)]),
            "VALID": (0, 0),
            "SAME_UPPER": (total // 2, total - total // 2),
            "SAME_LOWER": (total - total // 2, total // 2),
        }
        if mode not in modes:
            raise NotRead(f"its auto_pad {mode!r} is unknown")
        pads.append(modes[mode])
    return Window(
        _pair(size), _pair(strides), _pair(dilation), ((0, 0) if len(pads) == 1 else pads[0], pads[-1])
    )


def transposed_sides(
    call: Call, x: View, window: Window, spans: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Of a transposed convolution: what its pads cut off the top and the left, and its height and width."""
    attributes, rank, cut, sides = call.attributes, len(x.shape) - 1, list[int](), list[int]()
    mode, extra = attributes.get("auto_pad"), [0, *attributes.get("output_padding", [0, 0])][-2:]
    for axis, side in enumerate(x.stored.shape[:2]):
        whole = (side - 1) * window.strides[axis] + spans[axis] + extra[axis]
        if "output_shape" in attributes:
            total = whole - [1, *attributes["output_shape"][-rank:]][-2:][axis]
        elif mode in ("SAME_UPPER", "SAME_LOWER"):
            total = max(0, whole - side * window.strides[axis])
        else:
            cut, sides = [*cut, window.pads[axis][0]], [*sides, whole - sum(window.pads[axis])]
            continue
        cut.append(max(0, total // 2 if mode == "SAME_UPPER" else total - total // 2))
        sides.append(whole - total)
    return cut, sides


def _pair(given: Sequence[int]) -> tuple[int, int]:
    return 1 if len(given) == 1 else given[0], given[-1]
