"""Takes each layer of a model through the pipeline, for the vectors that it really meets."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cse_compiler.backends.network.compiled import CompiledLayer
from cse_compiler.backends.network.in_place import InPlace
from cse_compiler.backends.network.layer import emit_layer, gathers, gathers_unsigned, vectors_of
from cse_compiler.backends.network.linking import BatchVariant, steps_that_run
from cse_compiler.backends.network.routine_code import layer_code, step_code
from cse_compiler.backends.plan import Plan
from cse_compiler.base.errors import CompileError
from cse_compiler.compiler.choice import Ranking
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared, program_of
from cse_compiler.ir.evaluate import computes
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.matrix import Matrix, as_matrix
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.sum_list import SumList
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Layer, Pointwise, Reshape
from cse_compiler.passes.model.pipeline import optimize_model
from cse_compiler.passes.pipeline import parse_pipeline

_MOST_VECTORS = 128  # no tile is wider, and a batch far beyond would make backends write y past the cache
_ACROSS_BATCH = ("loop", "unrolled", "csr")  # their lanes are vectors, so they finish one row at a time
_TRANSPOSE = 0.15  # cycles a byte, into a tile or out of it
_STAGE_STEP = 0.7  # cycles for one step of the output stage on one register


def lowered(given: Model, options: Options) -> Model:
    """After the model passes, and in the form that the emitters take."""
    parse_pipeline("none" if options.passes is None else options.passes)
    model = optimize_model(given, options.seed, options.watch)
    for name in model.order():
        if isinstance(model.step(name), Layer) and model.type(x := model.inputs(name)[0]).dtype == np.uint16:
            wide = model.add(Pointwise(OutputStage()), x, range=model.range(x))  # no backend reads uint16
            model.put(name, model.step(name), wide)
    if not model.inputs(model.output):  # so that some step writes y
        known = {key: model.nx.nodes[model.output].get(key) for key in ("scale", "zero_point")}
        model.finish(model.add(Reshape(model.type(model.output).shape), model.output, **known))
    return model


class Steps:
    """The parts that are settled, and the layers that still need a backend."""

    def __init__(self, model: Model, options: Options, graphs: Mapping[str, SumList] | None = None) -> None:
        """`graphs` were found earlier. One is used only if it computes its layer's matrix."""
        self.model, self.options, self._graphs = model, options, graphs or {}
        self.ways: dict[str, list[BatchVariant]] = {}
        self.open: dict[str, Prepared] = {}
        self._layers: dict[str, CompiledLayer] = {}
        for name in steps_that_run(model):
            try:
                if isinstance(model.step(name), Layer):
                    self.open[name] = Prepared.of(self._source(name), self._options(name), self._stage(name))
                else:
                    self.ways[name] = [BatchVariant(step_code(model, name, options.target))]
            except CompileError as error:
                raise CompileError(f"tensor {name!r}: {error}") from error

    @property
    def layers(self) -> list[CompiledLayer]:
        return [self._layers[name] for name in self.model.order() if name in self._layers]

    @property
    def cycles(self) -> float:
        return sum(ways[-1].routine.cycles for ways in self.ways.values())

    def settle(self, name: str, plan: Plan, cycles_a_vector: float, grouped: bool = False) -> int:
        """Returns the lanes of its tile."""
        in_place, vectors = InPlace.of(self.model, name, plan), vectors_of(self.model, name)
        program, emit = (
            (in_place.program(plan), in_place.emit) if in_place else (program_of(plan), emit_layer)
        )
        grouped = grouped and not in_place
        part = layer_code(self.model, name, program, cycles_a_vector * vectors, grouped, emit)
        self.ways[name] = [BatchVariant(part)]
        self._layers[name] = CompiledLayer(name, plan, part, vectors, program.executed_adders)
        return program.lanes

    def settle_fastest(self, samples: int = 1, grouped: bool = False) -> None:
        """For calls of this many samples. Where fewer would leave lanes idle, they get a second tile."""
        for name, prepared in self.open.items():
            vectors = vectors_of(self.model, name)
            batch = min(_MOST_VECTORS, vectors * (1 if gathers(self.model.step(name)) else samples))
            batch = batch if self.options.target.vector_bytes else 1
            plan, cycles = self._fastest(replace(prepared, job=replace(prepared.job, batch=batch)))
            lanes = self.settle(name, plan, cycles, grouped)
            if batch > vectors and lanes >= 4 * vectors:
                plan, alone = self._fastest(prepared.for_batch(vectors))
                least = min(samples, int(cycles * lanes / (alone * vectors)) + 1)
                if least > 1:
                    few = layer_code(self.model, name, program_of(plan), alone * vectors, grouped)
                    self.ways[name] = [BatchVariant(few), BatchVariant(self.ways[name][0].routine, least)]

    def _fastest(self, prepared: Prepared) -> tuple[Plan, float]:
        """With its cycles for a vector. Here vectors lie whole, so it is lanes that cost transposes."""
        costs = prepared.job.costs
        free = {field: 0 for field in vars(costs) if field.endswith("transpose")}
        prepared = replace(prepared, job=replace(prepared.job, costs=replace(costs, **free)))
        ranking, backend = prepared.ranking(), self.options.backend
        ranking = ranking.remeasured(
            {name: cycles + _surcharge(name, prepared) for name, cycles in ranking.costs.items()}
        )
        plan = _plan_of(prepared, ranking, backend)
        rough = prepared.job.batch * len(plan.sum_list.sources)
        return plan, max(1, ranking.costs.get(plan.backend, rough) / prepared.job.batch)

    def _source(self, name: str) -> Matrix | Graph:
        matrix, saved = self._matrix(name), self._graphs.get(name)
        if saved is None or (saved.rows, saved.columns, saved.dtype) != (*matrix.csr.shape, matrix.dtype):
            return matrix
        return Graph(saved) if computes(saved, matrix, rounded=matrix.dtype.kind == "f") else matrix

    def _matrix(self, name: str) -> Matrix:
        is_float = self.model.input_range(name) is None
        return as_matrix(self.model.step(name).matrix.astype(np.float32 if is_float else np.int64))

    def _stage(self, name: str) -> OutputStage:
        stage: OutputStage = self.model.step(name).stage
        if not gathers_unsigned(self.model, name, self.options.target):
            return stage
        gained = 128 * self._matrix(name).csr.sum(axis=1) * (1 if stage.scale is None else stage.scale)
        bias = (0 if stage.bias is None else stage.bias.astype(np.int64)) - gained.astype(np.int64)
        return replace(stage, bias=bias)

    def _options(self, name: str) -> Options:
        span, dtype = self.model.input_range(name), self.model.type(self.model.inputs(name)[0]).dtype
        if span and gathers_unsigned(self.model, name, self.options.target):
            span, dtype = span.shifted(128), np.dtype(np.uint8)
        return replace(
            self.options,
            dtype=dtype,
            out_dtype=None if span is None else "int32",
            input_range=span,
            batch=1,
            max_flash=None,
            max_ram=None,
        )


def _plan_of(prepared: Prepared, ranking: Ranking, backend: str) -> Plan:
    if backend != "auto":
        return prepared.chosen_plan(backend)
    return prepared.plan(ranking.best, ranking.explain(f"estimated cycles for {prepared.job.batch} vectors"))


def _surcharge(backend: str, prepared: Prepared) -> float:
    """What the backends' own estimates leave out: the output stage, and turning vectors into lanes."""
    job, profile, stage = prepared.job, prepared.profile, prepared.stage
    steps = len(stage.steps) + 8 * (stage.multiplier is not None)
    steps += 0 if stage.thresholds is None else 2 * stage.thresholds.shape[1]
    if backend not in _ACROSS_BATCH:
        return _STAGE_STEP * steps * job.batch * -(-profile.rows // job.vector_lanes)
    size = profile.rows * job.y_dtype.itemsize + profile.columns * job.x_dtype.itemsize
    transposes = _TRANSPOSE * size * job.batch * (job.batch > 1)
    return transposes + _STAGE_STEP * steps * profile.rows * -(-job.batch // job.vector_lanes)
