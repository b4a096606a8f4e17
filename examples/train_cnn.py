"""Makes mnist_cnn.onnx, the ordinary float network that the tutorial starts from. It needs PyTorch.

It trains on the same 4,000 MNIST digits as train_ternary_mnist.py, so not on those that the examples hold.
"""

import io
from pathlib import Path

import numpy as np
import torch
from torch import nn
from train_ternary_mnist import BATCH, TRAINING, shifted, shuffled_digits

from cse_compiler.base.files import write_atomically

EPOCHS = 30


def main():
    torch.manual_seed(0)
    (images, labels), random = shuffled_digits(), np.random.default_rng(0)
    x, y = np.float32(images / 255).reshape(-1, 1, 28, 28), torch.from_numpy(labels).long()
    network = nn.Sequential(
        *(nn.Conv2d(1, 8, 5, stride=2, padding=2), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(128, 10)),
    )
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=EPOCHS * TRAINING // BATCH)
    for _ in range(EPOCHS):
        for batch in random.permutation(TRAINING).reshape(-1, BATCH):
            moved = torch.from_numpy(shifted(x[batch], random)).reshape(-1, 1, 28, 28)
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(moved), y[batch]).backward()
            optimizer.step()
            schedule.step()
    right = network(torch.from_numpy(x[TRAINING:])).argmax(1) == y[TRAINING:]
    print(f"{right.float().mean():.1%} of the held-out digits")
    names = {"input_names": ["image"], "output_names": ["scores"]}
    torch.onnx.export(network, (torch.from_numpy(x[:1]),), file := io.BytesIO(), dynamo=False, **names)
    write_atomically(Path(__file__).with_name("mnist_cnn.onnx"), file.getvalue())


if __name__ == "__main__":
    main()
