"""safetensors files. They name no operators, so tensors are taken as out × rest, as PyTorch stores them."""

from cse_compiler.readers.models.safetensors.layers import read

__all__ = ["read"]
