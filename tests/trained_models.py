"""Small models with samples that suit them, for the tests of quantizing."""

import numpy as np
import scipy.ndimage

import cse_compiler as cc

FEW_SAMPLES = "ignore:too few samples"


def weights(random, *shape):
    return random.standard_normal(shape) / np.sqrt(np.prod(shape[1:]))


def images(count, side=16, seed=1):
    """Smooth patterns of two colours, each with a brightness of its own."""
    random = np.random.default_rng(seed)
    smooth = scipy.ndimage.gaussian_filter(random.standard_normal((count, side, side, 2)), (0, 1.5, 1.5, 0))
    return np.float32(3 * smooth + random.standard_normal((count, 1, 1, 2)))


def cnn(side=16, seed=0):
    """Its last pool spans the image, so it hardly minds a shift."""
    random, model = np.random.default_rng(seed), cc.Model((side, side, 2))
    model = model.conv(weights(random, 8, 3, 3, 2), 0.1, pads=1).relu().pool("max", 2)
    model = model.conv(weights(random, 16, 3, 3, 8), 0.1, pads=1).relu().pool("average", side // 2).flatten()
    last = 4 * weights(random, 4, 16)
    return model.dense(last, -last @ model.evaluate(images(50, side, seed=9)).mean(axis=0))


def mlp(*widths, seed=0):
    random, model = np.random.default_rng(seed), cc.Model(widths[0])
    for rows, columns in zip(widths[1:-1], widths, strict=False):
        model = model.dense(weights(random, rows, columns), 0.1).relu()
    return model.dense(weights(random, widths[-1], widths[-2]))


def rows(count, width, seed=1):
    """Correlated columns, as real data has."""
    mixing = weights(np.random.default_rng(0), width, width // 3)
    random = np.random.default_rng(seed)
    return np.float32(
        random.standard_normal((count, width // 3)) @ mixing.T + 0.1 * random.random((count, width))
    )


def error(model, original, x):
    """Relative to how the original's output varies between samples."""
    y, wanted = (one.evaluate(x).astype(float) for one in (model, original))
    return np.linalg.norm(y - wanted) / np.linalg.norm(wanted - wanted.mean(axis=0))


def matrices(model):
    return [model.step(name).matrix for name in model.order() if model.step(name).op == "layer"]
