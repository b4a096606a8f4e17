"""ONNX and QONNX models."""

from cse_compiler.readers.models.onnx.layers import read

__all__ = ["read"]
