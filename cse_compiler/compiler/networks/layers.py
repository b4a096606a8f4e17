"""Takes each layer of a model through the pipeline, for the vectors that it really meets."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.image import Image
from cse_compiler.backends.microkernels.dense.diagonals import DIAGONALS
from cse_compiler.backends.network.compiled import CompiledLayer, RoutineObject
from cse_compiler.backends.network.in_place import InPlace
from cse_compiler.backends.network.layer import (
    emit_layer,
    emit_whole_layer,
    gathers,
    gathers_unsigned,
    vectors_of,
)
from cse_compiler.backends.network.linking import BatchVariant
from cse_compiler.backends.network.routine_code import RoutineCode, layer_code, step_code
from cse_compiler.base.errors import CompileError
from cse_compiler.base.progress import tracked
from cse_compiler.compiler.choice import Choice, feeding_cycles
from cse_compiler.compiler.fitting import size_of
from cse_compiler.compiler.networks.layouts import Layouts, wants_channels_first
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.compiler.selector import Selector
from cse_compiler.ir.evaluate import computes
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.matrix import Matrix, as_matrix
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.sum_list import SumList
from cse_compiler.model.graph import Model
from cse_compiler.model.homes import Homes, separate_results
from cse_compiler.model.steps import Layer, Pointwise
from cse_compiler.passes.model.pipeline import optimize_model
from cse_compiler.passes.pipeline import parse_pipeline

_MOST_VECTORS = 128  # no tile is wider, and a batch far beyond would make backends write y past the cache


def lowered(given: Model, options: Options) -> Model:
    """After the model passes, and in the form that the emitters take."""
    parse_pipeline("none" if options.passes is None else options.passes)
    model = optimize_model(given, options.seed, options.watch)
    for name in model.order():
        if isinstance(model.step(name), Layer) and model.type(x := model.inputs(name)[0]).dtype == np.uint16:
            wide = model.add(Pointwise(OutputStage()), x, range=model.range(x))  # no backend reads uint16
            model.put(name, model.step(name), wide)
    separate_results(model)
    return model


def _network_terms(model: Model) -> dict[str, int]:
    """For each layer: its own, and those of the layers that meet more vectors."""
    terms = {name: step.matrix.nnz for name in model.order() if isinstance(step := model.step(name), Layer)}
    order = sorted(terms, key=lambda name: (-vectors_of(model, name), terms[name]))
    return dict(zip(order, accumulate(terms[name] for name in order), strict=True))


class NetworkBuilder:
    """The routines that are settled, and the layers that still need a microkernel."""

    def __init__(
        self, model: Model, options: Options, graphs: Mapping[str, SumList] | None = None, samples: int = 1
    ) -> None:
        """`graphs` were found earlier. One is used only if it computes its layer's matrix.

        `samples` is how many advance together.
        """
        self._homes = Homes(model, samples)
        self.model, self.options, self._graphs = model, options, graphs or {}
        self.variants: dict[str, list[BatchVariant]] = {}
        self.open: dict[str, Prepared] = {}
        self._layouts = Layouts(model)
        self._layers: dict[str, CompiledLayer] = {}
        self._objects: dict[tuple[str, int], RoutineObject] = {}
        terms = _network_terms(model)
        cold = not any(
            part.holds_code(max(terms.values(), default=0)) for part in options.target.likely_parts
        )
        for name in tracked(self._homes.steps_that_run(), "lowering", " steps"):
            try:
                if isinstance(model.step(name), Layer):
                    prepared = Prepared.of(self._source(name), self._options(name), self._stage(name))
                    self.open[name] = prepared.with_job(
                        is_planar=True, image=self._image(name), starts_cold=cold, network_terms=terms[name]
                    )
                else:
                    self.variants[name] = [BatchVariant(step_code(model, name, options.target, self._homes))]
            except CompileError as error:
                raise CompileError(f"tensor {name!r}: {error}") from error

    @property
    def layers(self) -> list[CompiledLayer]:
        return [self._layers[name] for name in self.model.order() if name in self._layers]

    @property
    def cycles(self) -> float:
        return sum(own[-1].routine.cycles for own in self.variants.values())

    def layer(self, name: str, choice: Choice, grouped: bool = False) -> CompiledLayer:
        """Its routine. With `grouped`, several samples may go through the microkernel together."""
        plan, vectors = choice.plan(), vectors_of(self.model, name)
        in_place = InPlace.of(self.model, name, plan, choice.candidate.layout)
        program = in_place.program(plan) if in_place else choice.program()
        emit = in_place.emit if in_place else emit_layer
        if choice.microkernel.runs_whole_layers:
            x, y = (wants_channels_first(choice) and not kept for kept in self._layouts.are_kept(name))
            emit = partial(emit_whole_layer, transposes=(x, y))
        in_tile = choice.cycles - feeding_cycles(choice.prepared, choice.microkernel)
        cycles = in_tile / plan.job.batch * vectors
        routine = layer_code(self.model, name, program, cycles, grouped and emit is emit_layer, emit)
        return CompiledLayer(name, plan, routine, vectors, program, self._object_of(routine))

    def settle(self, layer: CompiledLayer, explanation: str) -> None:
        layer._plan = replace(layer._plan, explanation=explanation)
        self.variants[layer.name], self._layers[layer.name] = [BatchVariant(layer._routine)], layer

    def settle_fastest(self, samples: int = 1, grouped: bool = False) -> list[Choice]:
        """For calls of this many samples. Where fewer would leave lanes idle, they get a second routine."""
        selectors = {
            name: self._selector(name, samples) for name in tracked(self.open, "estimating", " layers")
        }
        chosen = self._layouts.choose(selectors)
        for name, choice in tracked(chosen.items(), "building", " layers"):
            prepared, vectors = self.open[name], vectors_of(self.model, name)
            layer, batch = self.layer(name, choice, grouped), choice.prepared.job.batch
            unit, cost = f"estimated cycles for {batch} vectors", partial(self._layouts.cycles, name)
            self.settle(layer, selectors[name].explain(choice, unit, cost=cost))
            if batch > vectors and layer._lanes >= 4 * vectors:
                alone = Selector(prepared.with_job(batch=vectors), self.options.backend).fastest()
                if (least := min(samples, int(choice.cycles / batch * layer._lanes / alone.cycles) + 1)) > 1:
                    self.variants[name] = [
                        BatchVariant(self.layer(name, alone, grouped)._routine),
                        BatchVariant(layer._routine, least),
                    ]
        return list(chosen.values())

    def least_cycles(self, name: str) -> float:
        """Of a layer for one sample, as far as is known before any pass."""
        selector = self._selector(name, 1)
        best = min((one for one in selector.choices if one.cycles), key=lambda one: one.rank)
        return best.cycles / selector.prepared.job.batch * vectors_of(self.model, name)

    def _selector(self, name: str, samples: int) -> Selector:
        vectors = vectors_of(self.model, name) * (1 if gathers(self.model.step(name)) else samples)
        batch = min(_MOST_VECTORS, vectors) if self.options.target.vector_bytes else 1
        return Selector(self.open[name].with_job(batch=batch), self.options.backend)

    def shrink_steps(self) -> None:
        """Those that are no layers."""
        for name in self.variants.keys() - self.open.keys():
            routine = step_code(self.model, name, self.options.target, self._homes, for_size=True)
            self.variants[name] = [BatchVariant(routine)]

    def forget_layouts(self) -> None:
        """For a budget, under which each layer is chosen by itself."""
        self._layouts = Layouts(self.model)

    def with_feeding(self, name: str, counts_stack: bool) -> Prepared:
        """On a small core, gathering a patch can cost as much as its sums. An empty tile shows how much."""
        prepared, job = self.open[name], self.open[name].job
        if not job.target.core or not gathers(self.model.step(name)):
            return prepared
        fed = layer_code(self.model, name, Program(prepared.profile.form, job).finish(), 0)
        size = size_of(self._object_of(fed), counts_stack)
        prepared = replace(prepared, feeding_size=size._replace(flash=size.flash * 7 // 8))
        diagonals = [*DIAGONALS.candidates(prepared.profile, job)] if prepared.profile.is_flat else []
        plan = prepared.plan(DIAGONALS.name) if diagonals else None
        if not plan or not (in_place := InPlace.of(self.model, name, plan, diagonals[0].layout)):
            return prepared
        read = layer_code(self.model, name, in_place.program(plan), 0, emit=in_place.emit)
        return replace(prepared, feeding_cycles=(fed.cycles - read.cycles) / vectors_of(self.model, name))

    def _object_of(self, routine: RoutineCode) -> RoutineObject:
        """Layers of one shape often have the same code, which LLVM then compiles once."""
        key = routine.definitions, routine.scratch_bytes
        return self._objects.setdefault(key, RoutineObject(routine, self.options.target))

    def _source(self, name: str) -> Matrix | Graph:
        matrix, saved = self._matrix(name), self._graphs.get(name)
        if saved is None or (saved.rows, saved.columns, saved.dtype) != (*matrix.csr.shape, matrix.dtype):
            return matrix
        return Graph(saved) if computes(saved, matrix, rounded=matrix.dtype.kind == "f") else matrix

    def _image(self, name: str) -> Image:
        layer = self.model.step(name)
        return Image.of(self.model.type(self.model.inputs(name)[0]), layer.window, layer.pad_value)

    def _matrix(self, name: str) -> Matrix:
        is_float = self.model.input_range(name) is None
        return as_matrix(self.model.step(name).matrix.astype(np.float32 if is_float else np.int64))

    def _stage(self, name: str) -> OutputStage:
        stage: OutputStage = self.model.step(name).stage
        if not gathers_unsigned(self.model, name, self.options.target):
            return stage
        return stage.for_raised_sums(128 * self._matrix(name).csr.sum(axis=1))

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
        )
