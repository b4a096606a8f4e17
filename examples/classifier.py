"""A 784-128-64-10 MNIST classifier from arrays. Run it to write what classify_digit.c needs.

Its hidden layers are ternary, and its last has 8-bit weights.
The digits are from MNIST (LeCun, Cortes and Burges), and train_ternary_mnist.py did not train on them.
"""

from pathlib import Path

import numpy as np

import cse_compiler as cc

SAVED = dict(np.load(Path(__file__).with_name("mnist_classifier.npz")))
IMAGES, LABELS = SAVED["images"], SAVED["labels"]
# Each layer is (weights @ x + bias) × factor, with a bias and a factor for each row.
*HIDDEN, LAST = [tuple(SAVED[f"{key}{n}"] for key in ("weights", "bias", "factor")) for n in (1, 2, 3)]


def build():
    """From uint8 pixels to ten int16 scores. Every value counts in whole steps."""
    model = cc.Model((784,), "uint8", scale=1)
    for weights, bias, factor in HIDDEN:
        model = model.dense(factor[:, None] * weights, factor * bias).relu().quantize(1)
    weights, bias, factor = LAST
    return model.dense(factor[:, None] * weights, factor * bias).quantize(1, bits=16, signed=True)


def exact_scores(images):
    """The same network in plain numpy, to check against."""
    x = images.astype(np.float64)
    for weights, bias, factor in HIDDEN:
        x = np.clip(np.floor((x @ weights.T + bias) * factor + 0.5), 0, 255)
    weights, bias, factor = LAST
    return np.rint((x @ weights.T + bias) * factor)


if __name__ == "__main__":
    cc.emit(build(), "classifier.o", name="classifier")
    Path("digits.bin").write_bytes(IMAGES.tobytes())
    print(f"Wrote classifier.o, classifier.h and digits.bin, whose first digit is a {LABELS[0]}.")
