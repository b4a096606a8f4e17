"""Any function of one float. The next one takes a line in FORMULAS."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.special

from cse_compiler.base.arrays import Array
from cse_compiler.base.markup import printable
from cse_compiler.model import float_math
from cse_compiler.model.numbers import brief
from cse_compiler.model.step import FLOAT32, Code, Step, TensorType


def _softplus(m: Any, x: Any) -> Any:
    return m.clip(x, 0, None) + m.log1p(m.exp(-m.abs(x)))


def _power(m: Any, x: Any, exponent: Any) -> Any:
    return m.exp(exponent * m.log(x))


# Each gets a library m, such as numpy or float_math, and then x, alpha and beta.
FORMULAS: dict[str, Callable[[Any, Any, Any, Any], Any]] = {
    "sigmoid": lambda m, x, a, b: m.expit(x),
    "tanh": lambda m, x, a, b: m.tanh(x),
    "leaky-relu": lambda m, x, a, b: m.where(x < 0, a * x, x),
    "thresholded-relu": lambda m, x, a, b: m.where(m.isnan(x) | (a < x), x, 0),
    "elu": lambda m, x, a, b: b * m.where(x < 0, a * m.expm1(m.clip(x, None, 0)), x),
    "celu": lambda m, x, a, b: m.where(x < 0, a * m.expm1(m.clip(x, None, 0) / a), x),
    "gelu": lambda m, x, a, b: x * 0.5 * m.erfc(x * -math.sqrt(0.5)),
    "tanh-gelu": lambda m, x, a, b: x * m.expit(x * (x * x * 0.044715 + 1) * math.sqrt(8 / math.pi)),
    "silu": lambda m, x, a, b: x * m.expit(a * x),
    "mish": lambda m, x, a, b: x * m.tanh(_softplus(m, x)),
    "hard-sigmoid": lambda m, x, a, b: m.clip(a * x + b, 0, 1),
    "hard-swish": lambda m, x, a, b: x * m.clip(x + 3, 0, 6) * (1 / 6),
    "softplus": lambda m, x, a, b: _softplus(m, x),
    "softsign": lambda m, x, a, b: x / (m.abs(x) + 1),
    "shrink": lambda m, x, a, b: m.where(m.isnan(x) | (a < m.abs(x)), x - b * m.sign(x), 0),
    "exp": lambda m, x, a, b: m.exp(x),
    "log": lambda m, x, a, b: m.log(x),
    "erf": lambda m, x, a, b: m.erf(x),
    "sin": lambda m, x, a, b: m.sin(x),
    "cos": lambda m, x, a, b: m.cos(x),
    "abs": lambda m, x, a, b: m.abs(x),
    "sign": lambda m, x, a, b: m.sign(x),
    "floor": lambda m, x, a, b: m.floor(x),
    "ceil": lambda m, x, a, b: m.ceil(x),
    "round": lambda m, x, a, b: m.rint(x),
    "fill-nan": lambda m, x, a, b: m.where(m.isnan(x), a, x),
    "square": lambda m, x, a, b: x * x,
    "cube": lambda m, x, a, b: x * x * x,
    "sqrt": lambda m, x, a, b: m.sqrt(x),
    "rsqrt": lambda m, x, a, b: 1 / m.sqrt(x),
    "reciprocal": lambda m, x, a, b: a / x,
    "power": lambda m, x, a, b: _power(m, x, a),
    "even-power": lambda m, x, a, b: _power(m, m.abs(x), a),
    "odd-power": lambda m, x, a, b: m.copysign(_power(m, m.abs(x), a), x),
}
# These never fall, as long as alpha and beta are not negative.
_RISING = "sigmoid tanh leaky-relu elu celu hard-sigmoid softplus exp erf sign floor ceil round"
_POWERS = {2: "square", 3: "cube", 0.5: "sqrt", -0.5: "rsqrt", -1: "reciprocal"}
_POWERS_BY_PARITY = {0.0: "even-power", 1.0: "odd-power"}
NUMPY = SimpleNamespace(
    **vars(np) | {name: getattr(scipy.special, name) for name in ("expit", "erf", "erfc")}
)


@dataclass(frozen=True, eq=False)
class Activation(Step):
    """One of FORMULAS. With a slope for each channel, a leaky ReLU is a PReLU."""

    is_elementwise = True
    broadcast = ("alpha", "beta")
    kind: str
    alpha: Any = 1.0
    beta: Any = 1.0

    def __post_init__(self) -> None:
        self._set(alpha=np.array(self.alpha, np.float32), beta=np.array(self.beta, np.float32))

    @staticmethod
    def power(exponent: float) -> "Activation":
        if exponent in _POWERS:
            return Activation(_POWERS[exponent])
        return Activation(_POWERS_BY_PARITY.get(exponent % 2, "power"), exponent)

    def result(self, *inputs: TensorType) -> TensorType:
        self.require(self.kind in FORMULAS, "is no known function; a later release may have saved it")
        self.require_float(*inputs)
        self.require_broadcast(inputs[0])
        self.require(np.isfinite(self.alpha).all() and np.isfinite(self.beta).all(), "needs finite numbers")
        self.require(self.kind != "celu" or np.all(self.alpha > 0), "needs an alpha above zero")
        self.require("power" not in self.kind or self.alpha.all(), "needs an exponent other than zero")
        return inputs[0]

    @np.errstate(all="ignore")
    def evaluate(self, *inputs: Array) -> Array:
        x, alpha, beta = (one.astype(np.float64) for one in (inputs[0], self.alpha, self.beta))
        return np.asarray(FORMULAS[self.kind](NUMPY, x, alpha, beta), FLOAT32)

    def emit(self, code: Code) -> None:
        with code.elements(self.alpha, self.beta) as (at, lanes, (alpha, beta)):
            code.y[at] = FORMULAS[self.kind](float_math, code.inputs[0].load(at, lanes), alpha, beta)

    def details(self) -> str:
        return ", ".join(f"{name} {brief(one)}" for name, one in self.parameters.items() if np.any(one != 1))

    @property
    def op(self) -> str:
        return printable(self.kind)

    @property
    def ignores_layout(self) -> bool:
        return np.size(self.alpha) == np.size(self.beta) == 1

    @property
    def rises(self) -> bool:
        return self.kind in _RISING.split() and bool(np.all(self.alpha >= 0) and np.all(self.beta >= 0))


@dataclass(frozen=True, eq=False)
class Sigmoid(Activation):
    """Saved models know it by this name."""

    kind: str = "sigmoid"
