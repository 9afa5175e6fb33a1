"""A W-band radar that scans ahead, simulated without sarflow, with a Gaussian beam."""

import numpy as np

import sarflow as sf
from physics import band, noise, point_history

FREQUENCY = band(94e9, 150e6, 192)
GRID = sf.Grid.polar(range=(80, 120), bearing_deg=(-8, 8), shape=(129, 121))


def targets(seed):
    """Range, bearing and amplitude of four targets. Three share a beam, and they span 14 dB."""
    rng = np.random.default_rng(seed)
    ranges = rng.permutation([86, 95, 104, 113]) + rng.uniform(-2.5, 2.5, 4)
    centre = rng.choice([-1, 1]) * rng.uniform(1, 5)
    bearings = np.r_[centre + rng.uniform(-1, 1, 3), -np.sign(centre) * rng.uniform(2, 6)]
    return list(zip(ranges, bearings, rng.permutation([1, 0.7, 0.4, 0.2]), strict=True))


def scan(scene, sigma, seed=0, height=0.0, step=0.004, scans=3, snr_db=30):
    """96 sweeps. `snr_db` is that of a unit target in one sweep's range profile."""
    rng = np.random.default_rng(seed + 1000)
    recorded = np.outer(np.arange(96) - 47.5, [step, 0, 0]) + np.array([0, 0, height])
    true = recorded + sigma * rng.normal(size=(96, 3))
    aim = np.radians(np.tile(np.linspace(-8, 8, 96 // scans), scans))
    signal = noise((96, 192), seed) * np.sqrt(96) * 10 ** (-snr_db / 20) + 0j
    for distance, bearing, amplitude in scene:
        point = distance * np.array([np.cos(np.radians(bearing)), np.sin(np.radians(bearing)), 0])
        off = np.arctan2(*(point - recorded)[:, 1::-1].T) - aim
        gain = np.exp(-2 * np.log(2) * (np.degrees(off) / 2) ** 2)
        signal = signal + amplitude * gain[:, None] * point_history(point, FREQUENCY, true)
    boresight = np.stack([np.cos(aim), np.sin(aim), 0 * aim], axis=1)
    return sf.from_phase_history(signal, FREQUENCY, recorded, boresight=boresight, beamwidth_deg=2)


def levels_db(image, reference, scene):
    """Each target's peak over that in the reference, within half a range cell and a quarter of the beam."""
    windows = [{"range": slice(r - 0.5, r + 0.5), "bearing": slice(b - 0.5, b + 0.5)} for r, b, _ in scene]
    return np.array(
        [20 * np.log10(abs(image["image"].sel(at)).max() / abs(reference["image"].sel(at)).max()) for at in windows]
    )


def pearson(image, reference):
    return np.corrcoef(abs(image["image"].values).ravel(), abs(reference["image"].values).ravel())[0, 1]


def invented_db(image, reference, scene):
    """The brightest pixel away from every target, over the weakest target's peak in the reference."""
    away = True
    for r, b, _ in scene:
        away = away & ((abs(image["range"] - r) > 3) | (abs(image["bearing"] - b) > 2))
    excess = (abs(image["image"]) - abs(reference["image"])).where(away).max()
    r, b, _ = min(scene, key=lambda target: target[2])
    return float(20 * np.log10(excess / abs(reference["image"].sel(range=r, bearing=b, method="nearest"))))
