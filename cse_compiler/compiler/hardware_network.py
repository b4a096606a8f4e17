"""The pipeline from a model to Verilog: the model passes, and then adders and activations in turn."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse

from cse_compiler.backends.verilog.names import check_module_name
from cse_compiler.backends.verilog.network import VerilogNetwork
from cse_compiler.backends.verilog.network_top import Top, hull
from cse_compiler.base.errors import option, whole_number
from cse_compiler.compiler.hardware import verilog_code
from cse_compiler.compiler.options import Options
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Layer, Reshape
from cse_compiler.passes.hardware.activations import ActivationLogic, Coded, Ramp, activations
from cse_compiler.passes.hardware.integer_chain import Link, integer_chain
from cse_compiler.passes.model.pipeline import optimize_model

_MOST_WEIGHTS_FOR_BEST = 2_000  # in all layers; it is slow beyond that


def verilog_network(model: Model, options: Options, name: str, pipeline: int) -> VerilogNetwork:
    check_module_name(name)
    pipeline = whole_number(option("pipeline").rstrip("="), pipeline, 0)
    chain = integer_chain(optimize_model(model, options.seed, options.watch))
    weights = sum(link.step.matrix.nnz for link in chain.links if isinstance(link.step, Layer))
    if options.passes is None and weights > _MOST_WEIGHTS_FOR_BEST:
        options = replace(options, passes="shift-add")
    gains, offsets = (np.full(chain.inputs, one) for one in (chain.input_step, chain.input_offset))
    builder = _TopBuilder(name, Coded([chain.input_range] * chain.inputs, gains, offsets), options, pipeline)
    between: list[Link] = []
    for is_layer, links in itertools.groupby(chain.links, lambda link: isinstance(link.step, Layer)):
        if is_layer:
            if not all(isinstance(link.step, Reshape) for link in between):
                builder.activate(between, is_last=False)
            builder.add_layer(*links)
        else:
            between = list(links)
    builder.activate(between, is_last=True)
    return VerilogNetwork(name, chain, builder.top)


class _TopBuilder:
    def __init__(self, name: str, x: Coded, options: Options, pipeline: int) -> None:
        self.top = Top(name, x.spans, pipeline > 0)
        self._name, self._x, self._options, self._pipeline = name, x, options, pipeline
        self._layers = 0

    def add_layer(self, link: Link) -> None:
        """The adders read the wires as they are. Constants and each row's common factor cost nothing."""
        self._layers += 1
        weights = link.step.matrix.toarray().astype(np.int64)
        on_wires = weights * self._x.gains
        gains = np.maximum(np.gcd.reduce(on_wires, axis=1), 1)
        title = "Layer {}: the sums of {} x {} weights".format(self._layers, *weights.shape)
        self._add_sums(on_wires // gains[:, None], self._options, title)
        self._x = Coded(self.top.spans, gains, weights @ self._x.offsets)

    def activate(self, links: list[Link], is_last: bool) -> None:
        found, self._x = activations(links, self._x, is_last)
        if self._layers and found == [Ramp(1, 0, 0, span) for span in self.top.spans]:
            return
        where = f"Layer {self._layers}" if self._layers else "The input"
        factors = [one.factor if isinstance(one, Ramp) else 1 for one in found]
        if any(factor < 0 or factor.bit_count() > 1 for factor in factors):
            diagonal = scipy.sparse.diags_array(factors, dtype=np.int64)
            self._add_sums(diagonal, replace(self._options, passes="shift-add"), f"{where}: constant factors")
            found = list(map(_without_factor, found))
        self.top.add_activations(found, f"{where}: thresholds, constants and clamps", is_last)

    def _add_sums(self, matrix: object, options: Options, title: str) -> None:
        options = replace(options, input_range=hull(self.top.spans))  # by which the searches weigh adders
        code = verilog_code(matrix, options, self._name, self._pipeline, self.top.spans)
        self.top.add_sums(code.nx, title)


def _without_factor(activation: ActivationLogic) -> ActivationLogic:
    return activation._replace(factor=1) if isinstance(activation, Ramp) else activation
