"""`sarflow focus`: echoes to an image."""

from typing import Annotated

import typer

import sarflow as sf
from sarflow._cli import grids
from sarflow._cli.arguments import InputFormat, Overwrite, ReadOptions, keywords, open_input
from sarflow._cli.terminal import say


def focus(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="IN", help="A file, folder, pattern or URL, or the files of one collection."),
    ],
    out: Annotated[str, typer.Argument(metavar="OUT", help="The image to write, such as a .zarr or .png.")],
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
    options: Annotated[
        list[str] | None,
        typer.Option("--option", "-o", metavar="KEY=VALUE", help="An option of the focuser. Repeatable."),
    ] = None,
    input_format: InputFormat = None,
    read_options: ReadOptions = None,
    overwrite: Overwrite = False,
) -> None:
    """Focus echoes into an image.

    Whatever you leave out of a Cartesian grid is derived from the collection.
    """
    request = grids.GridRequest(x, y, extent, spacing, height, ranges, bearing_deg, shape)

    from sarflow._cli.description import shape_of
    from sarflow._cli.destination import check_destination
    from sarflow._cli.progress import progress

    check_destination(out, overwrite, inputs)
    focuser_options = keywords(options, sf.focus)
    with progress("Focusing"):
        echoes = open_input(inputs, input_format, read_options)
        taper = None if window.lower() == "none" else window
        image = sf.focus(echoes, method, grid=request.grid(echoes), window=taper, **focuser_options)
        sf.save(image, out, overwrite=overwrite)
    say(f"Wrote {out}: {shape_of(image)}")
