"""Fine-tuning. This is the only folder that imports PyTorch.

The gradient passes straight through the codes to float weights. The loss is the distance from the 8-bit
model's logits and last features. Layers at 8 bits train too, and make up for the others. Codes are not pulled
towards shared sums: for the same error, that saves fewer cycles than a lower density does.
"""
