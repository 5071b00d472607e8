"""Two images restored with total variation, in float32: `python benchmarks/imaging.py` draws them.

The images are Matplotlib's samples: a slice of a head's MRI, and the U.S. Navy's portrait of Grace Hopper.
"""

import gzip
from pathlib import Path

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from matplotlib import cbook
from PIL import Image

import monoop as mo
from monoop import functions as F


def sample(name):
    return cbook.get_sample_data(name, asfileobj=False)


def fourier(image):
    return jnp.fft.fft2(image, norm="ortho")


def gradient(image):
    return jnp.stack([jnp.roll(image, -1, axis) - image for axis in (0, 1)])


def scan():
    """The true image with a smooth phase, the quarter of its lines of frequencies that is measured, and the data."""
    head = np.frombuffer(gzip.decompress(Path(sample("s1045.ima.gz")).read_bytes()), "<u2").reshape(256, 256)
    random, (y, x), lines = np.random.default_rng(0), np.mgrid[-1:1:256j, -1:1:256j], abs(np.fft.fftfreq(256))
    truth = (head / head.max() * np.exp(1j * (2 * x + y * y))).astype(np.complex64)
    mask = (random.random(256) < 0.035 / (lines + 0.01) ** 1.1)[:, None] * np.ones(256, np.float32)
    noise = random.normal(0, 0.01, (256, 256, 2)) @ [1, 1j]
    return truth, mask, (mask * (np.fft.fft2(truth, norm="ortho") + noise)).astype(np.complex64)


def photograph():
    """The true image, the spectrum of a periodic Gaussian blur of 3 pixels, and the blurred image with noise."""
    truth = np.asarray(Image.open(sample("grace_hopper.jpg")).convert("L"), np.float32)[:512] / 255
    spectrum = np.exp(-2 * (3 * np.pi) ** 2 * np.add.outer(*[np.fft.fftfreq(512) ** 2] * 2)).astype(np.float32)
    blurred = np.fft.ifft2(spectrum * np.fft.fft2(truth)).real + np.random.default_rng(0).normal(0, 0.01, truth.shape)
    return truth, spectrum, blurred.astype(np.float32)


WEIGHTS = {"mri": 0.01, "deblurring": 0.002}


def mri(mask, data):
    space = jax.ShapeDtypeStruct(data.shape, data.dtype)
    fit = F.Framed(F.Translated(F.SquaredL2Norm(mask), data), lx.FunctionLinearOperator(fourier, space))
    return fit, F.GroupNorm(WEIGHTS["mri"], axis=0), lx.FunctionLinearOperator(gradient, space)


def deblurring(spectrum, data):
    half, space = spectrum[:, : data.shape[1] // 2 + 1], jax.ShapeDtypeStruct(data.shape, data.dtype)
    pull = half * jnp.fft.rfft2(data)
    fit = F.Proximable(
        lambda x: jnp.sum((jnp.fft.irfft2(half * jnp.fft.rfft2(x)) - data) ** 2) / 2,
        lambda x, step: jnp.fft.irfft2((jnp.fft.rfft2(x) + step * pull) / (1 + step * half**2)),
    )
    return fit, F.GroupNorm(WEIGHTS["deblurring"], axis=0), lx.FunctionLinearOperator(gradient, space)


PROBLEMS = {"mri": (mri, scan), "deblurring": (deblurring, photograph)}


def first_guess(data):
    return np.fft.ifft2(data, norm="ortho").astype(data.dtype) if np.iscomplexobj(data) else data


def restore(name, operator, data, **options):
    T = mo.pdhg(*PROBLEMS[name][0](operator, data), "auto")
    return T.solution(mo.fixed_point(T, T.start(first_guess(data)), stride=8, **options).value)


def pictures():
    import matplotlib.pyplot as plt

    figure, rows = plt.subplots(2, 3, figsize=(7.5, 5.3), layout="constrained")
    for axes, (name, (_, make)) in zip(rows, PROBLEMS.items(), strict=True):
        truth, operator, data = make()
        images = {"true": truth, "measured": first_guess(data), "restored": restore(name, operator, data, tol=1e-4)}
        for axis, (title, image) in zip(axes, images.items(), strict=True):
            error = f", error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.1%}" * (title != "true")
            axis.imshow(abs(image), cmap="gray", vmin=0, vmax=1)
            axis.set(title=title + error, xticks=[], yticks=[])
    figure.savefig(Path(__file__).parents[1] / "docs" / "imaging.jpg", dpi=110)


if __name__ == "__main__":
    pictures()
