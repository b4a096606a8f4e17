"""safetensors files. They name no operators, so tensors are taken as out × rest, as PyTorch stores them."""

from typing import Any

import numpy as np
import safetensors

from cse_compiler.readers.file import File
from cse_compiler.readers.tensor import Tensor, weights_only


def read(file: File) -> list[Tensor]:
    path = file.path
    library: Any = safetensors
    return [_tensor(name, stored) for name, stored in sorted(library.deserialize(path.read_bytes()))]


def _tensor(name: str, stored: dict[str, Any]) -> Tensor:
    kind, data = stored["dtype"], stored["data"]
    if kind == "BF16":  # numpy lacks it, and it is the upper half of a float32
        array = (np.frombuffer(data, "<u2").astype(np.uint32) << 16).view(np.float32)
    elif kind == "BOOL":
        array = np.frombuffer(data, bool)
    elif kind[0] in "FIUC" and kind[1:] in ("8", "16", "32", "64"):
        array = np.frombuffer(data, f"<{kind[0].lower()}{int(kind[1:]) // 8}")
    else:
        return Tensor(name, problem=f"its type {kind} is not read")
    return weights_only(name, array.reshape(stored["shape"]))
