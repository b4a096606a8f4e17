"""What a model's output means: classes or plain values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import LogSoftmax, QuantizedSoftmax, Softmax


@dataclass(frozen=True, eq=False)
class Head:
    """The steps after a model's last sums."""

    model: Model
    logits: str  # what a final softmax reads, or else the output
    logit_scale: float | None  # to natural units; None without a softmax
    is_squashed: bool  # it ends in a sigmoid

    @classmethod
    def of(cls, model: Model) -> "Head":
        name, is_squashed = model.output, False
        while (step := model.step(name)).arity == 1 and (step.is_elementwise or step.only_moves):
            is_squashed |= step.op in ("sigmoid", "lookup")
            (name,) = model.inputs(name)
        if not isinstance(step, Softmax | LogSoftmax | QuantizedSoftmax):
            return cls(model, model.output, None, is_squashed)
        return cls(model, model.inputs(name)[0], getattr(step, "input_scale", 1.0), is_squashed)

    @property
    def class_count(self) -> int | None:
        """If a sample's output could be the scores of classes. One number tells two apart."""
        kind = self.model.type(self.model.output)
        return max(2, kind.size) if kind.size == max(kind.shape, default=1) else None

    @property
    def classifies(self) -> bool:
        """A vector without a softmax may be logits, unless it is as long as an autoencoder's."""
        size, x_size = (self.model.type(name).size for name in (self.model.output, self.model.input))
        is_likely = self.is_squashed if size == 1 else self.logit_scale is not None or size < x_size
        return bool(self.class_count and is_likely)

    def real(self, y: Array) -> Array:
        known: dict[str, Any] = {} if y.dtype.kind == "f" else self.model.nx.nodes[self.model.output]
        return np.asarray((y.astype(np.float64) - known.get("zero_point", 0)) * known.get("scale", 1))

    def classes(self, y: Array) -> Array:
        scores = self.real(y).reshape(len(y), -1)
        return np.asarray(
            scores.argmax(axis=1) if scores.shape[1] > 1 else scores[:, 0] > self.is_squashed / 2
        )

    def centred(self, logits: Any) -> Any:
        """Without what a softmax ignores. It takes numpy's arrays and PyTorch's."""
        return logits if self.logit_scale is None else logits - logits.mean(-1)[..., None]
