"""Writes MNIST digits (LeCun, Cortes and Burges) that mnist_cnn.onnx was not trained on.

samples.npy and labels.npy are for `csec quantize`, and digits.h has ten others for firmware/main.c.
"""

from pathlib import Path

import numpy as np
from classifier import IMAGES, LABELS

IN_FIRMWARE = 10

np.save("samples.npy", np.float32(IMAGES[IN_FIRMWARE:] / 255).reshape(-1, 1, 28, 28))
np.save("labels.npy", LABELS[IN_FIRMWARE:])
rows = "".join(f"    {{{', '.join(map(str, image))}}},\n" for image in IMAGES[:IN_FIRMWARE])
Path("digits.h").write_text(f"static const unsigned char digits[][28 * 28] = {{\n{rows}}};\n")
print("digits.h shows", *LABELS[:IN_FIRMWARE])
