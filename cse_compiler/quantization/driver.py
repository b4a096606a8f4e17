"""`quantize`, for a matrix and for a model.

model -> int8 -> a setting for each layer -> least-squares rounding -> fine-tuning -> report
"""

from typing import TYPE_CHECKING, Any, overload

from numpy.typing import ArrayLike

from cse_compiler.base.errors import CompileError, option
from cse_compiler.model.graph import Model
from cse_compiler.quantization.matrix import Quantized, quantize_matrix

if TYPE_CHECKING:
    from cse_compiler.quantization.report import QuantizedModel


@overload
def quantize(T: Model, *arguments: Any, **keywords: Any) -> "QuantizedModel": ...
@overload
def quantize(T: object, *arguments: Any, **keywords: Any) -> Quantized: ...
def quantize(
    T: object,
    density: float | None = None,
    levels: int | None = None,
    *,
    per_row: bool = False,
    samples: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    speedup: float | None = None,
    target: str | None = None,
    max_flash: int | None = None,
    max_ram: int | None = None,
    effort: float | None = None,
    seed: int | None = None,
) -> "Quantized | QuantizedModel":
    """Keep `density` of the weights of a matrix or a Model, and round them to `levels` non-zero values.

    The defaults are 1 and 2, but a Model with neither becomes plain int8. The keywords from `samples` on are
    for a Model. It is fine-tuned on the samples for a time in proportion to `effort`, and `labels` serve
    only to score it. `speedup` chooses each layer's density and levels, by what `emit` makes for `target`
    within the two limits.
    """
    given = {
        "samples": samples,
        "labels": labels,
        "speedup": speedup,
        "target": target,
        "max_flash": max_flash,
        "max_ram": max_ram,
        "effort": effort,
        "seed": seed,
    }
    keywords: dict[str, Any] = {keyword: value for keyword, value in given.items() if value is not None}
    if isinstance(T, Model):
        from cse_compiler.quantization.network import quantize_model  # it loads the whole compiler

        return quantize_model(T, density, levels, **keywords)
    for keyword in keywords:
        raise CompileError(f"{option(keyword).rstrip('=')} is for a model; leave it out for a matrix")
    return quantize_matrix(T, 1.0 if density is None else density, 2 if levels is None else levels, per_row)
