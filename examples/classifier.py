"""A ternary 784-128-64-10 MNIST classifier from arrays. Run it to write what classify_digit.c needs.

The digits are from MNIST (LeCun, Cortes and Burges), and train_ternary_mnist.py did not train on them.
"""

from pathlib import Path

import numpy as np

import cse_compiler as cc

SAVED = dict(np.load(Path(__file__).with_name("mnist_classifier.npz")))
IMAGES, LABELS = SAVED["images"], SAVED["labels"]
HIDDEN = [(SAVED[f"weights{n}"], SAVED[f"bias{n}"], float(SAVED[f"factor{n}"])) for n in (1, 2)]
LAST_WEIGHTS, LAST_BIAS = SAVED["weights3"], SAVED["bias3"]


def build():
    """From uint8 pixels to ten int16 scores. A saved bias counts in steps of its layer's input."""
    step = 1 / 255
    model = cc.Model((784,), "uint8", scale=step)
    for weights, bias, factor in HIDDEN:
        model = model.dense(weights, step * bias).relu().quantize(step / factor)
        step /= factor
    return model.dense(LAST_WEIGHTS, step * LAST_BIAS).quantize(step, bits=16, signed=True)


def exact_scores(images):
    """The same network in plain numpy, to check against."""
    x = images.astype(np.float64)
    for weights, bias, factor in HIDDEN:
        x = np.clip(np.floor((x @ weights.T + bias) * factor + 0.5), 0, 255)
    return x @ LAST_WEIGHTS.T + LAST_BIAS


if __name__ == "__main__":
    cc.emit(build(), "classifier.o", name="classifier")
    Path("digits.bin").write_bytes(IMAGES.tobytes())
    print(f"Wrote classifier.o, classifier.h and digits.bin, whose first digit is a {LABELS[0]}.")
