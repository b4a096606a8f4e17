"""Saved models: the steps as JSON, and their arrays as members of a zip (docs/formats.md)."""

import dataclasses
import io
import types
import typing
import zipfile
from collections import Counter
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from cse_compiler.base.archives import MANIFEST, MODEL_MARK, archived, check_checksum, manifest_of
from cse_compiler.base.damage import as_damage
from cse_compiler.base.errors import CompileError, whole_number
from cse_compiler.base.markup import printable
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.step import STEP_CLASSES
from cse_compiler.model.steps import Window
from cse_compiler.model.tensors import TensorGraph

VERSION = 2
_FORMAT = "cse-compiler model"
_PARAMETERS: dict[str, Any] = {"OutputStage": OutputStage, "Window": Window}
_KNOWN = ("scale", "zero_point")
_Model = TypeVar("_Model", bound=TensorGraph)


def packed(model: TensorGraph, compiled: dict[str, Any] | None = None) -> bytes:
    """`compiled` is what a compiled network adds to its model."""
    members = {MODEL_MARK: b""}
    tensors = {}
    for name in model.order():
        node = model.nx.nodes[name]
        made = ("shape", "dtype", "range") if name in model.input_names else ("step", "inputs")
        tensors[name] = {"name": name, **{key: node[key] for key in (*made, *_KNOWN) if key in node}}
    graph = {
        "inputs": [tensors.pop(name) for name in model.input_names],
        "tensors": list(tensors.values()),
        "outputs": model.output_names,
        "updates": list(model.updates.items()),
    }
    content = _encoded({**graph, "compiled": compiled}, members)
    return archived({"format": _FORMAT, "version": VERSION, **content}, members)


def unpacked(content: bytes, kind: type[_Model]) -> tuple[_Model, Any]:
    """The model, whose every step is checked as it is added, and what was given as `compiled`."""
    with as_damage("saved model"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        manifest = manifest_of(archive, _FORMAT, VERSION)
        members = {name: archive.read(name) for name in archive.namelist() if name != MANIFEST}
        check_checksum(manifest, members)
        manifest = _from_version_1(manifest) if manifest["version"] == 1 else manifest
        inputs, tensors = (_decoded(manifest[key], members) for key in ("inputs", "tensors"))
        if repeated := [
            name for name, count in Counter(one["name"] for one in inputs + tensors).items() if count > 1
        ]:
            raise CompileError(f"it has two tensors named {repeated[0]!r}")
        model = kind(1, name=inputs[0]["name"])
        for one in inputs:
            model.put_input(one["name"], one["shape"], one["dtype"], one.get("range"), **_known(one))
        for one in tensors:
            model.put(one["name"], one["step"], *one["inputs"], **_known(one))
        for state, value in manifest["updates"]:
            model.update(state, value)
        outputs = manifest["outputs"]
        if not all(name in model.nx for name in outputs) or not all(isinstance(one, str) for one in model.nx):
            raise ValueError("a tensor has no valid name")
        return model.finish(*outputs), _decoded(manifest["compiled"], members)


def _from_version_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """It had one input, which was its first tensor, one output and no state."""
    first, *others = manifest["tensors"]
    return manifest | {"inputs": [first], "tensors": others, "outputs": [manifest["output"]], "updates": []}


def _known(tensor: dict[str, Any]) -> dict[str, Any]:
    known = {key: tensor[key] for key in _KNOWN if key in tensor}
    if not all(np.size(value) and np.isfinite(value).all() for value in known.values()):
        raise ValueError("a scale or a zero point is no number")
    return known


def _encoded(value: Any, members: dict[str, bytes]) -> Any:
    """What JSON lacks becomes an object with a "type"."""
    if isinstance(value, np.ndarray):
        little = value.dtype.newbyteorder("<")
        members[member := f"arrays/{len(members)}"] = value.astype(little).tobytes()
        return {"type": "array", "dtype": value.dtype.name, "shape": value.shape, "member": member}
    if isinstance(value, np.dtype):
        return {"type": "dtype", "name": value.name}
    if scipy.sparse.issparse(value):
        parts = {key: getattr(value, key) for key in ("data", "indices", "indptr", "shape")}
        return {"type": "matrix", **_encoded(parts, members)}
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        given = {key: part for key, part in parts.items() if part is not None}
        return {"type": type(value).__name__, **_encoded(given, members)}
    if isinstance(value, dict):
        return {key: _encoded(part, members) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return [_encoded(part, members) for part in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, members: dict[str, bytes]) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(part, members) for part in value)
    if not isinstance(value, dict):
        return value
    parts = {key: _decoded(part, members) for key, part in value.items()}
    match parts.pop("type", None):
        case None:
            return parts
        case "dtype":
            return _number_type(parts["name"])
        case "array":
            dtype = _number_type(parts["dtype"])
            stored = np.frombuffer(members[parts["member"]], dtype.newbyteorder("<"))
            return stored.astype(dtype).reshape(parts["shape"])
        case "matrix":
            return _matrix(**parts)
        case name:
            return _instance(name, parts)


def _instance(name: str, parts: dict[str, Any]) -> Any:
    if not (kind := (_PARAMETERS | STEP_CLASSES).get(name)):
        raise CompileError(f"it has a step of the unknown kind {name!r}; a later release may have saved it")
    for field in dataclasses.fields(kind):
        if field.name in parts and not _suits(parts[field.name], field.type):
            raise ValueError(f"the field {field.name} of {name} cannot be {parts[field.name]!r:.40}")
    return kind(**parts)


def _suits(value: Any, annotation: Any) -> bool:
    """A field that is None is left out of the file, so null never suits."""
    if annotation is bool:
        return isinstance(value, int) and value in (0, 1)
    if annotation in (int, float):
        return isinstance(value, int | float)
    origin = typing.get_origin(annotation) or annotation
    if origin in (types.UnionType, typing.Union):
        return any(_suits(value, one) for one in typing.get_args(annotation))
    return value is not None and (origin is Any or not isinstance(origin, type) or isinstance(value, origin))


def _number_type(name: str) -> np.dtype[Any]:
    if not isinstance(name, str) or np.dtype(name).kind not in "biuf" or np.dtype(name).itemsize > 8:
        raise ValueError(f"{printable(str(name))} is no type of numbers")
    return np.dtype(np.dtype(name).name)


def _matrix(data: Any, indices: Any, indptr: Any, shape: tuple[int, int]) -> Any:
    """scipy's native code trusts the indices."""
    columns = whole_number("a matrix's columns", shape[1], 1, 2**26)
    is_indexed = indices.dtype.kind == indptr.dtype.kind == "i" and np.all(
        (indices >= 0) & (indices < columns)
    )
    if not (is_indexed and indptr[0] == 0 and indptr[-1] == len(data) and np.all(indptr[1:] >= indptr[:-1])):
        raise ValueError("a matrix has an index out of place")
    return scipy.sparse.csr_array((data, indices, indptr), shape)
