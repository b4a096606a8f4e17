"""A whole ONNX or QONNX network, as a model."""

from cse_compiler.readers.models.onnx.network.walk import read_model

__all__ = ["read_model"]
