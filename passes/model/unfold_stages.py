"""Takes the floats out of an integer layer's stage, so that they meet the steps that follow it."""

from dataclasses import replace

from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import shrunk
from cse_compiler.model.step import FLOAT32
from cse_compiler.model.steps import Dequantize, Layer
from cse_compiler.passes.model.base import put_chain, source_of
from cse_compiler.passes.model.integer_layers import as_steps


def unfold_stages(model: Model) -> None:
    for name in model.order():
        layer = model.step(name)
        if not isinstance(layer, Layer) or model.type(source_of(model, name)).dtype == FLOAT32:
            continue
        stage = layer.stage
        is_plain = set(stage.steps) <= {"bias", "factor", "addend", "low", "high"}
        if is_plain and stage.factor is not None:
            sums = replace(layer, stage=OutputStage(bias=stage.bias))
            rest = as_steps(OutputStage(bias=stage.addend, low=stage.low, high=stage.high))
            put_chain(model, name, [sums, Dequantize(shrunk(stage.factor)), *rest], source_of(model, name))
