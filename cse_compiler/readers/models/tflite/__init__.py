"""TensorFlow Lite (LiteRT) models."""

from cse_compiler.readers.models.tflite.layers import read

__all__ = ["read"]
