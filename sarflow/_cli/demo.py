"""`sarflow demo`: a simulated scene, blurred by a phase error and recovered."""

from pathlib import Path
from typing import Annotated

import typer

import sarflow as sf
from sarflow._cli.arguments import Overwrite
from sarflow._cli.terminal import say, shape_of

_RADAR = {
    "sensor": {"name": "stepped-frequency", "start_frequency": 9.35e9, "frequency_step": 2e6, "samples": 256},
    "geometry": {"name": "linear", "mode": "spotlight", "speed": 105, "range": 5000, "height": 3000},
    "prf": 68,
    "pulses": 136,
}
# Both terms are even about the middle pulse: a linear term would move the scene, and no autofocus can see that.
_PHASE_ERROR = [
    {"model": "polynomial", "coefficients": [-4, 0, 12]},
    {"model": "sinusoidal", "amplitude": 1.5, "cycles": 4, "phase_deg": 90},
]


def demo(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The folder to write.")] = Path("sarflow-demo"),
    overwrite: Overwrite = False,
) -> None:
    """Simulate a blurred scene, and recover it by autofocus.

    Writes image.zarr and a before and after picture, image.png, into OUT. Needs no data and no network.
    """
    import dask
    import numpy as np

    from sarflow._cli import demo_picture, demo_scene
    from sarflow._core.io.saving import check_destination

    store, picture = out / "image.zarr", out / "image.png"
    for path in (store, picture):
        check_destination(path, overwrite=overwrite)

    positions, amplitudes = demo_scene.scatterers()
    echoes = sf.simulate(np.column_stack([positions, amplitudes]), _RADAR, snr_db=10, phase_error=_PHASE_ERROR)
    truth = echoes["true_phase_error"]
    say(f"Simulated {len(positions)} scatterers seen by an X-band radar: {shape_of(echoes)}")
    say(f"Added a phase error of {np.ptp(truth.values):.1f} rad from peak to peak")
    width, height = demo_scene.HALF_WIDTH, demo_scene.HALF_HEIGHT
    grid = sf.Grid.cartesian(x=(-width, width), y=(-height, height), spacing=0.2)
    with sf.progress("Focusing"):
        before, after = dask.compute(
            sf.focus(echoes, grid=grid, window="taylor"), sf.autofocus(echoes, grid=grid, window="taylor")
        )
        sf.save(after, store, overwrite=overwrite)
        demo_picture.write(demo_picture.before_and_after(before, after, truth), picture)
    say(f"Focused them: {shape_of(before)}, entropy {sf.metrics.entropy(before):.2f}")
    say(
        f"Autofocus lowered the entropy to {sf.metrics.entropy(after):.2f}, "
        f"and left {sf.metrics.phase_residual(after, truth):.2f} rad RMS of the error"
    )
    say(f"Wrote {store}, the complex image and its phase error")
    say(f"Wrote {picture}, before and after")
