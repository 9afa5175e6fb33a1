"""`sarflow info`: what a file holds."""

from typing import Annotated

import typer

import sarflow as sf
from sarflow._cli.arguments import InputFormat, ReadOptions, open_input
from sarflow._cli.terminal import table


def info(
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH", help="A file, folder, pattern or URL, or the files of one collection."),
    ],
    input_format: InputFormat = None,
    read_options: ReadOptions = None,
) -> None:
    """Describe echoes, compressed echoes or an image."""
    from sarflow._cli.description import describe

    with sf.progress("Reading"):
        rows = describe(open_input(paths, input_format, read_options))
    table(rows)
