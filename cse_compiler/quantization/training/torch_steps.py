"""The steps without weights or scales, as functions that PyTorch can differentiate."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cse_compiler.model import steps
from cse_compiler.model.steps.activation import FORMULAS
from cse_compiler.model.steps.bilinear import WEIGHT_BITS
from cse_compiler.model.steps.choices import RELATIONS

Forward = Callable[..., Tensor]

_TORCH = SimpleNamespace(**vars(torch) | {"expit": torch.sigmoid, "rint": torch.round})


def floats(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32)


def as_move(step: steps.Step) -> Forward | None:
    """For a step whose result has the zero point of its one input."""
    match step:
        case steps.Reshape():
            return lambda v: v.reshape(len(v), *step.shape)
        case steps.Transpose():
            return lambda v: v.permute(0, *(axis + 1 for axis in step.axes))
        case steps.Gather():
            indices = [torch.tensor(own) for own in np.ix_(*step.indices)]
            return lambda v: v[(slice(None), *indices)]
        case steps.Bilinear():
            down, across = _mixer(step.rows, step.row_shares), _mixer(step.columns, step.column_shares)
            return lambda v: across(down(v).transpose(1, 2)).transpose(1, 2)
    return None


def as_function(step: steps.Step) -> Forward | None:
    """Of the values that the step itself takes."""
    match step:
        case steps.Constant():
            value = floats(step.value)
            return lambda x: value.expand(len(x), *value.shape)
        case steps.Activation():
            alpha, beta = floats(step.alpha), floats(step.beta)
            return lambda v: FORMULAS[step.kind](_TORCH, v, alpha, beta)
        case steps.Add() | steps.Multiply() | steps.Divide():
            return step.combined
        case steps.Extreme():
            return torch.maximum if step.kind == "maximum" else torch.minimum
        case steps.Compare():
            return lambda a, b: RELATIONS[step.relation](a, b).float()
        case steps.Select():
            return lambda mask, a, b: torch.where(mask != 0, a, b)
        case steps.Concatenate():
            return lambda *parts: torch.cat(parts, step.axis + 1)
        case steps.Softmax():
            return lambda v: v.softmax(-1)
        case steps.LogSoftmax():
            return lambda v: v.log_softmax(-1)
        case steps.Normalize(kind="layer" | "rms"):
            normalize: Forward = functional.layer_norm if step.kind == "layer" else functional.rms_norm
            return lambda v: normalize(v, v.shape[-1:], eps=step.epsilon)
        case steps.Normalize(kind="l1" | "l2"):
            return lambda v: functional.normalize(v, int(step.kind[1]), -1, step.epsilon)
    return None


def _mixer(places: Any, shares: Any) -> Forward:
    """Resizes the first axis of an image."""
    first, second = torch.tensor(places, dtype=torch.long)
    weights = floats(shares / (1 if shares.dtype.kind == "f" else 2**WEIGHT_BITS))[:, None, None]
    return lambda v: v[:, first].lerp(v[:, second], weights)
