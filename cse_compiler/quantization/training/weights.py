"""What training changes in a layer: float weights behind its codes, and each row's gain and bias."""

import numpy as np
import torch
from torch import Tensor

from cse_compiler.quantization.filters import LayerCodes, to_int8, usable_codes
from cse_compiler.quantization.rounding import INT8, Rounder, Setting
from cse_compiler.quantization.training.torch_steps import floats


class TrainedLayer:
    """Every parameter is in units in which about 1 is usual, so that one learning rate suits all layers."""

    def __init__(self, rounder: Rounder, setting: Setting) -> None:
        filters, (start, unrounded) = rounder.filters, rounder.rounding(setting)
        self.is_rounded, self._has_one_scale = setting != INT8, filters.has_one_scale
        self.latent = floats(unrounded / rounder.row_sizes).requires_grad_()
        self.log_gain = torch.zeros(1 if filters.has_one_scale else len(unrounded), 1, requires_grad=True)
        self.shift = torch.zeros(len(unrounded), requires_grad=True)
        # A weight that was pruned before stays zero, and a row of those stays constant.
        self._sizes, self._means = floats(rounder.row_sizes * (filters.weights != 0)), floats(rounder.means)
        self._row_sizes, self._magnitudes = floats(rounder.row_sizes), floats(setting.magnitudes)
        self._spread = floats(np.sqrt(rounder.spread))
        self._centre = floats(filters.bias + np.sum(filters.weights * rounder.means, axis=1))
        self._codes, self._steps = floats(start.codes), floats(start.scale[:, None] / rounder.row_sizes)
        self._dropped = start.codes.size - max(1, round(setting.density * start.codes.size))

    def weights(self) -> tuple[Tensor, Tensor]:
        """And the bias. That cancels the mean of the sum, so a code that flips does not move the output."""
        weights = self.latent
        if self.is_rounded:  # the gradient passes straight through the rounding
            weights = weights + (self._codes * self._steps - weights).detach()
        weights = weights * (self.log_gain.exp() * self._sizes)
        return weights, self._centre + self.shift * self._spread - (weights * self._means).sum(1)

    def distance_from_codes(self) -> Tensor:
        return (self.latent - self._codes * self._steps).square().mean()

    @torch.no_grad()
    def round(self) -> None:
        """Takes the codes from the float weights, and then fits each row's step to them."""
        sizes, known, last = self.latent.abs(), self._magnitudes, self._dropped - 1
        limit = float(np.partition(sizes.numpy(), last, axis=None)[last]) if self._dropped else 0
        codes = known[torch.bucketize(sizes / self._steps, (known[1:] + known[:-1]) / 2)] * (sizes > limit)
        axes = (0, 1) if self._has_one_scale else (1,)
        squares = codes.square().sum(axes, keepdim=True)
        self._steps = torch.where(squares > 0, (codes * sizes).sum(axes, keepdim=True) / squares, self._steps)
        self._codes = codes * self.latent.sign() * (self._sizes > 0)

    @torch.no_grad()
    def result(self) -> LayerCodes:
        weights, bias = (part.double().numpy() for part in self.weights())
        if not self.is_rounded:
            return to_int8(weights, bias, self._has_one_scale)
        scale = (self._steps * self.log_gain.exp() * self._row_sizes).double().numpy()[:, 0]
        return usable_codes(self._codes.numpy(), scale, bias, self._has_one_scale)
