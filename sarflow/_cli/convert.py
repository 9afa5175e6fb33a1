"""`sarflow convert`: the same data in another format."""

from typing import Annotated

import typer

import sarflow as sf
from sarflow._cli.arguments import (
    InputFormat,
    Inputs,
    Overwrite,
    ReadOptions,
    WriteOptions,
    check_output,
    keywords,
    open_input,
)
from sarflow._cli.terminal import say, shape_of


def convert(
    inputs: Inputs,
    out: Annotated[str, typer.Argument(metavar="OUT", help="The file to write. Its ending chooses the format.")],
    input_format: InputFormat = None,
    read_options: ReadOptions = None,
    write_options: WriteOptions = None,
    overwrite: Overwrite = False,
) -> None:
    """Write echoes or an image in another format."""
    check_output(out, overwrite, inputs)
    options = keywords(write_options, sf.save)
    with sf.progress("Converting"):
        data = open_input(inputs, input_format, read_options)
        sf.save(data, out, overwrite=overwrite, **options)
    say(f"Wrote {out}: {shape_of(data)}")
