"""`sarflow focus`: echoes to an image, with autofocus or recovery if it is asked for."""

from typing import Annotated

import typer

import sarflow as sf
from sarflow._cli import autofocus, grids, recovery
from sarflow._cli.arguments import InputFormat, Overwrite, ReadOptions, WriteOptions, keywords, open_input
from sarflow._cli.terminal import say, shape_of, warn

_MANY_PIXELS = 2**28


def focus(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="IN", help="A file, folder, pattern or URL, or the files of one collection."),
    ],
    out: Annotated[str, typer.Argument(metavar="OUT", help="The image to write: a .zarr, .png, .tif or .nitf.")],
    x: grids.X = None,
    y: grids.Y = None,
    extent: grids.Extent = None,
    spacing: grids.Spacing = None,
    height: grids.Height = None,
    ranges: grids.Range = None,
    bearing_deg: grids.Bearing = None,
    shape: grids.Shape = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="The focuser. Default: chosen to suit the data.")
    ] = None,
    window: Annotated[
        str, typer.Option(metavar="NAME", help="Such as hann, hamming, blackman, taylor or kaiser:4.")
    ] = "none",
    device: Annotated[
        str, typer.Option(metavar="NAME", help="cpu, cuda or cuda:N; torch-cpu checks the GPU's code without one.")
    ] = "cpu",
    recoverer: recovery.Name = None,
    autofocuser: autofocus.Name = None,
    roi: autofocus.Roi = None,
    max_pixels: autofocus.MaxPixels = None,
    options: Annotated[
        list[str] | None,
        typer.Option(
            "--option",
            "-o",
            metavar="KEY=VALUE",
            help="An option of the recoverer, the autofocuser or the focuser: the first that has it. Repeatable.",
        ),
    ] = None,
    input_format: InputFormat = None,
    read_options: ReadOptions = None,
    write_options: WriteOptions = None,
    overwrite: Overwrite = False,
) -> None:
    """Focus echoes, recover compressed ones, or autofocus a complex image.

    Whatever you leave out of a Cartesian grid is derived from the collection.
    """
    request = grids.GridRequest(x, y, extent, spacing, height, ranges, bearing_deg, shape)
    taper = None if window.lower() == "none" else window

    from sarflow._cli.destination import require_apart
    from sarflow._core.io.saving import check_destination

    require_apart(check_destination(out, overwrite=overwrite), inputs)
    recovering = recovery.RecoveryRequest.of(recoverer, autofocuser, roi, max_pixels, options)
    correction = recovering or autofocus.AutofocusRequest.of(autofocuser, roi, max_pixels, options)
    with sf.progress("Focusing"):
        data = open_input(inputs, input_format, read_options)
        is_compressed = data.attrs.get("sarflow_kind") == "compressed"
        if recovering and not is_compressed:
            raise sf.SarflowError("--recover needs compressed echoes, as sf.compress makes. Leave it out.")
        if is_compressed and correction and not recovering:
            raise sf.SarflowError("Compressed echoes are autofocused while they are recovered. Add --recover mlrsd.")
        if "image" in data:
            flags = request.flags + [flag for flag, value in (("--method", method), ("--window", taper)) if value]
            _require_image_options(correction is not None, flags)
        if correction is None:
            image = sf.focus(
                data, method, grid=request.grid(data), window=taper, device=device, **keywords(options, sf.focus)
            )
        else:
            image = correction.apply(data, method, request.grid(data), taper, device)
        if not request.flags and "image" not in data and image["image"].size > _MANY_PIXELS:
            warn(
                f"The default grid has {shape_of(image)} pixels, which will take long. If that is unexpected, press "
                "Ctrl-C and check the track's length with `sarflow info`, or choose a part with --x and --y."
            )
        sf.save(image, out, overwrite=overwrite, **keywords(write_options, sf.save))
    if recovering:
        say(f"Recovered by {recovering.name}, with {recovering.autofocuser or 'no'} autofocus")
    elif is_compressed:
        say("Zero-filled what the compressed echoes lack. Add --recover mlrsd for a cleaner image.")
    say(f"Wrote {out}: {shape_of(image)}")


def _require_image_options(has_autofocus: bool, flags_for_echoes: list[str]) -> None:
    if not has_autofocus:
        raise sf.SarflowError(
            "The input holds an image already. Give echoes, or sharpen it with --autofocus auto. "
            "To change only its format, use sf.save(sf.open(IN), OUT) in Python."
        )
    if flags_for_echoes:
        raise sf.SarflowError(
            f"The input holds an image already, so leave out {' and '.join(flags_for_echoes)}, which only echoes take."
        )
