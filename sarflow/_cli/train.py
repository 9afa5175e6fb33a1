"""`sarflow train`: makes the weights of a regularizer that learns."""

from pathlib import Path
from typing import Annotated

import typer

from sarflow._cli.terminal import say
from sarflow._core.errors import SarflowError


def train(
    recipe: Annotated[str, typer.Argument(metavar="RECIPE", help="A YAML file, gpr-net-cpu or gpr-net-paper.")],
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A folder for the examples, checkpoints and weights.")],
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the last checkpoint in OUT.")] = False,
) -> None:
    """Simulate a training set and train a regularizer on it."""
    from sarflow._core.catalog import _BUILT_IN
    from sarflow._core.documents import read_yaml
    from sarflow._core.kinds import Regularizer
    from sarflow._core.progress import progress
    from sarflow._core.registry import registry

    built_in = {file.stem: file for file in (_BUILT_IN / "training").glob("*.yaml")}
    fields = read_yaml(recipe if recipe not in built_in or Path(recipe).is_file() else built_in[recipe])
    method = fields.pop("method", None)
    if not isinstance(method, str):
        raise SarflowError(f"{recipe} does not say what to train. Add a line such as 'method: gpr-net'.")
    plugin = registry().find(Regularizer, method).plugin
    try:
        with progress("Training"):
            weights = plugin.train(fields, out.expanduser(), resume)
    except OSError as error:
        raise SarflowError(f"Cannot train into {out}: {error}. Check the folder and its free space.") from error
    say(f"Wrote {weights}")
