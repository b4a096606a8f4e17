"""Fine-tuning. This is the only folder that imports PyTorch."""
