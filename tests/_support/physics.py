"""Signal models and matched-filter sums in float64, written without sarflow."""

import numpy as np

C = 299_792_458.0


def noise(shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def line(start, stop, count):
    return np.linspace(np.array(start, float), np.array(stop, float), count)


def band(center, width, count):
    return center + (np.arange(count) - (count - 1) / 2) * width / count


def half_path(point, tx, rx=None):
    return (np.linalg.norm(tx - point, axis=-1) + np.linalg.norm((tx if rx is None else rx) - point, axis=-1)) / 2


def point_history(point, frequency, tx, rx=None, reference=0.0):
    return np.exp(-4j * np.pi / C * (half_path(np.asarray(point), tx, rx) - reference)[:, None] * frequency)


def matched_sum(signal, points, frequency, tx, rx=None, reference=0.0):
    """The matched filter's mean over pulses and frequencies, at `points(..., xyz)`."""
    sums = [np.vdot(point_history(point, frequency, tx, rx, reference), signal) for point in points.reshape(-1, 3)]
    return np.reshape(sums, points.shape[:-1]) / signal.size


def error_db(result, truth):
    return 20 * np.log10(np.linalg.norm(result - truth) / np.linalg.norm(truth) + 1e-30)


def dot_test(operator, seed=0):
    """The mismatch of ⟨y, A x⟩ and ⟨Aᴴ y, x⟩, relative to their typical size."""
    signal, image = noise(operator.signal_shape, seed), noise(operator.image_shape, seed + 1)
    formed = operator.forward(signal).astype(complex)
    mismatch = np.vdot(image, formed) - np.vdot(operator.adjoint(image).astype(complex), signal)
    return abs(mismatch) / np.linalg.norm(formed)


def brightest(image):
    """The coordinates of the brightest pixel, by dimension."""
    magnitude = abs(image["image"]).compute()
    return {dim: float(magnitude[dim][int(index)]) for dim, index in magnitude.argmax(...).items()}
