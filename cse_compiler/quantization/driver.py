"""`quantize`, for a matrix and for a model.

model -> int8 -> a setting for each layer -> least-squares rounding -> fine-tuning -> report
"""

from __future__ import annotations  # so that help() shows numpy's types by their short names

from typing import TYPE_CHECKING, Any, overload

from numpy.typing import ArrayLike

from cse_compiler.base.errors import CompileError, option
from cse_compiler.model.graph import Model
from cse_compiler.quantization.matrix import Quantized, quantize_matrix

if TYPE_CHECKING:
    from cse_compiler.quantization.report import QuantizedModel


@overload
def quantize(  # type: ignore[overload-overlap]  # a Model is an object too, but this one comes first
    T: Model,
    density: float | None = None,
    levels: int | None = None,
    *,
    samples: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    speedup: float | None = None,
    target: str | None = None,
    max_flash: int | str | None = None,
    max_ram: int | str | None = None,
    effort: float | None = None,
    seed: int | None = None,
) -> QuantizedModel: ...
@overload
def quantize(
    T: object, density: float | None = None, levels: int | None = None, *, per_row: bool = False
) -> Quantized: ...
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
    max_flash: int | str | None = None,
    max_ram: int | str | None = None,
    effort: float | None = None,
    seed: int | None = None,
) -> Quantized | QuantizedModel:
    """Prune a matrix or a network, and round its weights to few values, which is what compiles best.

    A Model with no `density`, `levels` or `speedup` becomes plain int8. The keywords from `samples` on are
    for a Model, and fine-tuning one needs the extra `train`.

    Args:
        T: A matrix or a `Model`.
        density: The share of the weights to keep, which are the largest. The default is 1.
        levels: The number of distinct non-zero values. The default is 2, which is ternary.
        per_row: Give each row of a matrix a scale of its own. A Model's layers always get them.
        samples: Some hundreds of inputs, of the model's own shape and type. A fifth is held out for scoring.
        labels: Each sample's class, or one-hot rows. They serve only to report the accuracy.
        speedup: Choose each layer's density and levels so that the estimated cycles fall by this factor.
        target, max_flash, max_ram: What you will give `emit`, since the cycles depend on it.
        effort: Fine-tuning takes 4,000 steps of 32 samples, times this. With 0 there is none.
        seed: Decides which samples are held out, and their order.

    Returns:
        For a matrix: `matrix` = `scale` × `codes`, with `relative_error` and `max_error`.
        For a Model: the new `model`, its `agreement` with the old one, and (before, after) pairs of
        `accuracy`, `cycles` and `flash`.

    Example:
        >>> import cse_compiler as cc
        >>> cc.quantize([[0.9, -1.1], [0.1, 1.0]], density=0.75).codes.tolist()
        [[1, -1], [0, 1]]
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
