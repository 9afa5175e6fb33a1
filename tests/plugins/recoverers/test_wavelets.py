import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter

from sarflow import SarflowError
from sarflow_plugins.recoverers.wavelets.transform import denoise, forward, inverse

SHAPES = [(64, 64), (37, 53), (50, 23), (16, 131)]


def white(shape, seed=0):
    """Complex white noise with an RMS of 1."""
    parts = np.random.default_rng(seed).normal(scale=0.5**0.5, size=(2, *shape))
    return (parts[0] + 1j * parts[1]).astype(np.complex64)


def scene(shape):
    row, column = np.indices(shape)
    disc = np.hypot(row - shape[0] / 2, column - shape[1] / 3) < min(shape) / 3
    return (20 * disc + 10j * (row > column)).astype(np.complex64)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def lowpass(pyramid):
    """What the coarsest level leaves: (rows, columns), twice the shape of its subbands."""
    trees = pyramid.levels[-1].trees()[0, 0]
    return trees.transpose(2, 0, 3, 1).reshape(2 * trees.shape[2], -1)


def subbands(pyramid, level):
    """A copy: (the image's real or imaginary part, orientation from 15° to 165° in steps of 30°, row, column)."""
    quadrants = pyramid.levels[level].trees()[[1, 1, 0], [0, 1, 1]] * np.float32(0.5**0.5)
    (a, b), (c, d) = np.stack([quadrants.real, quadrants.imag]).transpose(2, 3, 0, 1, 4, 5)
    return np.concatenate([a - d + 1j * (b + c), (a + d + 1j * (b - c))[:, ::-1]], axis=1)


def power(bands):
    return np.sum(np.abs(bands.astype(complex)) ** 2, axis=0)


@pytest.fixture(scope="module")
def oracle():
    """Float64 forward and inverse transforms of a complex image's two parts."""
    reason = "the independent transform needs torch and torchwavelets, from the test extra"
    wavelets = pytest.importorskip("torchwavelets", reason=reason, exc_type=ImportError)
    import torch

    def analyse(image, levels):
        parts = torch.tensor(np.stack([image.real, image.imag])[None], dtype=torch.float64)
        low, bands = wavelets.dtcwt2d(parts, "near_sym_a", "qshift_a", J=levels)
        return low[0].numpy(), [band[0].numpy() for band in bands]

    def synthesise(low, bands):
        parts = wavelets.idtcwt2d((torch.tensor(low[None]), [torch.tensor(band[None]) for band in bands]))[0].numpy()
        return parts[0] + 1j * parts[1]

    return analyse, synthesise


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 7))
def test_any_size_reconstructs_to_rounding(rows, columns, levels):
    image = white((rows, columns))
    np.testing.assert_allclose(inverse(forward(image, levels)), image, rtol=0, atol=2e-6)
    np.testing.assert_allclose(denoise(image, levels, noise=1e-9), image, rtol=0, atol=2e-6)


@pytest.mark.parametrize(("shape", "levels"), [((1, 1), 1), ((3, 99), 1), ((99, 8), 3), ((16, 16), 4), ((99, 99), 4)])
def test_levels_reduce_to_fit(shape, levels):
    assert len(forward(white(shape), 4).levels) == levels


@pytest.mark.parametrize("shape", SHAPES)
def test_coefficients_agree_with_an_independent_transform(oracle, shape):
    image = white(shape)
    low, bands = oracle[0](image, 4)
    pyramid = forward(image, 4)
    np.testing.assert_allclose(lowpass(pyramid), low[0] + 1j * low[1], rtol=0, atol=2e-6)
    for level, expected in enumerate(bands):
        np.testing.assert_allclose(subbands(pyramid, level), expected, rtol=0, atol=2e-6)


def shrunk(bands, noises, strength):
    powers = [power(band) for band in bands]
    for level, (band, own, noise) in enumerate(zip(bands, powers, noises, strict=True)):
        parent = powers[level + 1].repeat(2, 1).repeat(2, 2) if level + 1 < len(bands) else 0 * own
        radius = np.sqrt(own + parent[:, : own.shape[1], : own.shape[2]])
        sigma = np.sqrt(np.maximum(uniform_filter(own, (1, 3, 3), mode="nearest") - noise**2, 1e-300))
        yield band * np.maximum(radius - strength * np.sqrt(3) * noise**2 / sigma, 0) / radius


def white_noise_gains(analyse, levels):
    """By linearity: a coefficient's noise power is the energy of its level's response to one cell of impulses."""
    for level in range(levels):
        cell = 2 ** (level + 1)
        energy = 0
        for row, column in np.ndindex(cell, cell):
            impulse = np.zeros((16 * cell, 16 * cell), complex)
            impulse[8 * cell + row, 8 * cell + column] = 1
            energy += power(analyse(impulse, level + 1)[1][level]).sum(axis=(1, 2), keepdims=True)
        yield np.sqrt(energy)


@pytest.mark.parametrize("shape", SHAPES)
def test_shrinkage_follows_the_formula(oracle, shape):
    analyse, synthesise = oracle
    image = scene(shape) + white(shape)
    low, bands = analyse(image, 4)
    noise = np.median(np.sqrt(power(bands[0]))) / 0.6745
    expected = synthesise(low, list(shrunk(bands, [noise] * 4, 1.5)))[: shape[0], : shape[1]]
    np.testing.assert_allclose(denoise(image), expected, rtol=0, atol=1e-4)


def test_a_given_noise_level_is_converted_to_each_subband(oracle):
    analyse, synthesise = oracle
    image = scene((46, 60)) + 2 * white((46, 60))
    low, bands = analyse(image, 3)
    noises = [2 * gain for gain in white_noise_gains(analyse, 3)]
    expected = synthesise(low, list(shrunk(bands, noises, 0.8)))
    np.testing.assert_allclose(denoise(image, 3, 0.8, noise=2), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("level", [1, 2, 3])
def test_a_level_keeps_its_energy_as_an_edge_moves(level):
    edges = [np.tile(np.arange(256) > 120 + shift, (16, 1)).astype(np.complex64) for shift in range(16)]
    pyramids = [forward(edge) for edge in edges]
    dual = [power(subbands(pyramid, level)).sum() for pyramid in pyramids]
    # One tree alone is an ordinary decimated wavelet transform.
    single = [power(pyramid.levels[level].trees()[0, 1, 0, 0]).sum() for pyramid in pyramids]
    assert np.std(dual) / np.mean(dual) < min(0.15, np.std(single) / np.mean(single) / 3)


@pytest.mark.parametrize(
    ("orientation", "down", "across"), [(0, 3, 1), (1, 3, 3), (2, 1, 3), (3, 1, -3), (4, 3, -3), (5, 3, -1)]
)
def test_each_subband_selects_one_direction(orientation, down, across):
    row, column = np.indices((128, 128))
    wave = np.cos(2 * np.pi * (down * row + across * column) / 32).astype(np.complex64)
    energy = power(subbands(forward(wave), 2))[:, 3:-3, 3:-3].sum(axis=(1, 2))
    assert energy[orientation] > 0.8 * energy.sum()
    # A real separable transform gives a direction and its mirror image the same energy. The low-pass filters, which
    # tell them apart near the axes, are less analytic than the high-pass ones.
    assert energy[5 - orientation] < (0.02 if abs(across) == down else 0.15) * energy[orientation]


@pytest.mark.parametrize("noise", [None, 1.0])
def test_noise_is_removed_and_edges_are_kept(noise):
    clean = scene((256, 200))
    assert rms(denoise(clean + white(clean.shape), noise=noise) - clean) < 0.5


@pytest.mark.parametrize("noise", [None, 1.0])
@pytest.mark.parametrize("factor", [1e-25, 3, 1e25, np.exp(0.7j)])
def test_commutes_with_scale_and_phase(factor, noise):
    image = scene((131, 150)) + white((131, 150))
    scaled = denoise((image * factor).astype(np.complex64), noise=noise and abs(factor))
    np.testing.assert_allclose(scaled.astype(complex) / factor, denoise(image, noise=noise), rtol=0, atol=2e-4)


@pytest.mark.parametrize("noise", [None, 0.0, 1.0])
@pytest.mark.parametrize("value", [0, 2 - 1j])
def test_a_flat_image_is_kept(value, noise):
    image = np.full((33, 20), value, np.complex64)
    result = denoise(image, noise=noise)
    np.testing.assert_allclose(result, image, rtol=2e-6)
    assert not np.shares_memory(result, image)


def test_the_input_is_untouched_and_its_layout_does_not_matter():
    image = scene((40, 30)) + white((40, 30))
    original = image.copy()
    expected = denoise(image)
    np.testing.assert_array_equal(image, original)
    original.flags.writeable = False
    for variant in original, np.asfortranarray(image), image.repeat(2, 1)[:, ::2], image.astype(complex):
        np.testing.assert_array_equal(denoise(variant), expected, strict=True)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_diverged_image_does_not_come_back_finite(value):
    image = white((32, 32))
    image[5, 7] = value
    assert not np.isfinite(denoise(image)).all()


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((8,), {}, "rows and columns"),
        ((0, 8), {}, "rows and columns"),
        ((8, 8), {"levels": 0}, "at least 1 level"),
        ((8, 8), {"strength": -1}, "strength"),
        ((8, 8), {"noise": np.nan}, "noise level"),
    ],
)
def test_bad_input_is_refused(shape, options, message):
    with pytest.raises(SarflowError, match=message):
        denoise(white(shape), **options)
