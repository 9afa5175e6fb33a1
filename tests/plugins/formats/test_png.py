import matplotlib.image
import numpy as np
import pytest

import sarflow as sf
from stored import image_of, noise


def test_the_picture_shows_the_scene_with_y_up(tmp_path):
    pixels = np.zeros((8, 8), np.complex64)
    pixels[4:] = 1
    sf.save(image_of(pixels), tmp_path / "out.png", title=r"$\broken{ 100%", dynamic_range_db=20)
    grey = matplotlib.image.imread(tmp_path / "out.png")[..., 0]
    height, width = grey.shape
    assert grey[height // 4, width // 2] == 1
    assert grey[3 * height // 4, width // 2] == 0


def test_echoes_are_refused(tmp_path):
    echoes = sf.from_phase_history(noise((5, 8)), 1e9 + 1e6 * np.arange(8), np.arange(15.0).reshape(5, 3))
    with pytest.raises(sf.SarflowError, match="Focus them first"):
        sf.save(echoes, tmp_path / "out.png")
    assert not list(tmp_path.iterdir())
