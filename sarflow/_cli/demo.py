"""`sarflow demo`: a simulated scene from echoes to a picture."""

from pathlib import Path
from typing import Annotated

import typer

import sarflow as sf
from sarflow._cli.arguments import Overwrite
from sarflow._cli.terminal import say

_RADAR = {
    "sensor": {"name": "stepped-frequency", "start_frequency": 9.35e9, "frequency_step": 2e6, "samples": 256},
    "geometry": {"name": "linear", "mode": "spotlight", "speed": 105, "range": 5000, "height": 3000},
    "prf": 128,
    "pulses": 256,
}


def demo(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The folder to write.")] = Path("sarflow-demo"),
    overwrite: Overwrite = False,
) -> None:
    """Simulate a scene, focus it and save it.

    Writes image.zarr and image.png into OUT. Needs no data and no network.
    """
    import numpy as np

    from sarflow._cli import demo_scene
    from sarflow._cli.description import shape_of
    from sarflow._cli.destination import check_destination
    from sarflow._cli.progress import progress

    store, picture = out / "image.zarr", out / "image.png"
    for path in (store, picture):
        check_destination(str(path), overwrite)

    positions, amplitudes = demo_scene.scatterers()
    echoes = sf.simulate(np.column_stack([positions, amplitudes]), _RADAR, snr_db=10)
    say(f"Simulated {len(positions)} scatterers seen by an X-band radar: {shape_of(echoes)}")
    width, height = demo_scene.HALF_WIDTH, demo_scene.HALF_HEIGHT
    grid = sf.Grid.cartesian(x=(-width, width), y=(-height, height), spacing=0.1)
    with progress("Focusing"):
        image = sf.focus(echoes, "backprojection", grid=grid, window="hann").compute()
        for path in (store, picture):
            sf.save(image, path, overwrite=overwrite)
    say(f"Focused them by backprojection: {shape_of(image)}")
    say(f"Wrote {store}, the complex image")
    say(f"Wrote {picture}, its picture in dB")
