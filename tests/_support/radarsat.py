"""The two measured RADARSAT-1 blocks."""

import numpy as np
import scipy.io

import sarflow as sf

PRF = 1256.98
# first line, near range, Doppler centroid, sharpness of a reference processor
BLOCKS = {"english-bay": (7768, 993_513.0, 486 - 6 * PRF, 1901), "airport": (5560, 993_559.4, 529 - 6 * PRF, 466)}


def load(data, block, **changes):
    first, near_range, _, _ = BLOCKS[block]
    signal = scipy.io.loadmat(data / "radarsat1" / block / "CDdata1.mat")["data"]
    gain_db = scipy.io.loadmat(data / "radarsat1" / "AGC_attenuation_values.mat")["nom_attenuation"].ravel()
    signal = signal * 10 ** (gain_db[first : first + len(signal), None] / 20)
    radar = {"carrier": 5.3e9, "chirp_rate": -0.72135e12, "pulse_length": 41.75e-6, "sample_rate": 32.317e6}
    return sf.from_pulses(signal, **radar | {"prf": PRF, "near_range": near_range, "speed": 7062} | changes)


def sharpness(image):
    power = np.abs(image["image"].values).astype(float) ** 2
    return np.mean(power**2) / np.mean(power) ** 2
