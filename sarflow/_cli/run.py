"""`sarflow run`: a recipe over many inputs."""

from __future__ import annotations

import contextlib
import json
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

import sarflow as sf
from sarflow._cli.terminal import say, warn

if TYPE_CHECKING:
    from sarflow._core.batch.plan import Job
    from sarflow._core.batch.recipe import Recipe
    from sarflow._core.batch.runner import Outcome

_MOST_JOBS_BY_DEFAULT = 16


def run(
    source: Annotated[str, typer.Argument(metavar="RECIPE", help="A YAML file, or a name from `sarflow catalog`.")],
    inputs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[INPUT]...", help="Paths, patterns, URLs, catalog names, or @FILE with one a line."),
    ] = None,
    out: Annotated[str, typer.Option(metavar="FOLDER", help="The folder or URL to write into.")] = "results",
    check: Annotated[bool, typer.Option("--check", help="Only validate, and list the plan.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace outputs that another recipe or input made.")
    ] = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Compute on this dask cluster.")] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Inputs in flight on the cluster. Default: by its workers.")
    ] = None,
    device: Annotated[str | None, typer.Option(metavar="NAME", help="cpu or cuda. Default: the recipe's.")] = None,
) -> None:
    """Run a recipe on each input. A bad input does not stop the rest, and a rerun skips what is done."""
    from sarflow._core.batch.plan import plan
    from sarflow._core.batch.recipe import Recipe
    from sarflow._core.batch.runner import Runner, connected
    from sarflow._core.runtime.devices import Device

    recipe = Recipe.load(source, device)
    if not inputs and not check:
        raise sf.SarflowError("Give at least one input after the recipe, or --check to validate the recipe alone.")
    if (jobs or 1) > 1 and scheduler is None:
        raise sf.SarflowError("--jobs needs --scheduler. Without a cluster, each input in turn uses all the cores.")
    planned = plan(recipe, inputs or (), out)
    if check:
        _show_plan(recipe, planned)
        raise typer.Exit(int(any(job.fault for job in planned)))

    outcomes: list[Outcome] = []

    def report(outcome: Outcome) -> None:
        outcomes.append(outcome)
        wrote = f": wrote {', '.join(outcome.written)}" if outcome.written else ""
        say(f"[{len(outcomes)}/{len(planned)}] {outcome.status} {outcome.job.name}{wrote}")

    with contextlib.nullcontext() if scheduler is None else connected(scheduler) as client:
        if client is not None:
            if not client.nthreads():
                say(f"Waiting for a worker to join {scheduler}", error=True)
                client.wait_for_workers(1)
            # With a client, finding a plugin also checks that the workers have it.
            recipe = Recipe.load(source, device)
            jobs = jobs or min(len(client.nthreads()) + 1, _MOST_JOBS_BY_DEFAULT)
        Device(recipe.device).require()
        try:
            with sf.progress("Running"):
                Runner(recipe, overwrite, client).run(planned, jobs or 1, report)
        finally:
            _summarize(outcomes, len(planned))
    raise typer.Exit(int(any(outcome.status == "failed" for outcome in outcomes)))


def _show_plan(recipe: Recipe, planned: Sequence[Job]) -> None:
    say(f"The recipe is valid. Device: {recipe.device}")
    if recipe.read:
        say(f"Read: {json.dumps(recipe.read, ensure_ascii=False, sort_keys=True)}")
    for number, step in enumerate(recipe.steps, 1):
        say(f"Step {number}: {step.verb} {_settings(dict(step.written))}".rstrip())
    for output in recipe.outputs:
        say(f"Output: {output.pattern} as {output.plugin.name} {_settings(dict(output.options))}".rstrip())
    for job in planned:
        if job.fault:
            say(f"Error: {job.name}: {job.fault}", error=True)
        else:
            say(f"{job.name} -> {', '.join(target.name for target in job.targets)}")


def _settings(values: dict[str, object]) -> str:
    return " ".join(f"{key}={json.dumps(values[key], ensure_ascii=False, sort_keys=True)}" for key in sorted(values))


def _summarize(outcomes: Sequence[Outcome], total: int) -> None:
    for outcome in outcomes:
        for message in outcome.warnings:
            warn(f"{outcome.job.name}: {message}")
    for outcome in outcomes:
        if outcome.failure is not None:
            say(f"Failed: {outcome.job.name}: {outcome.failure}", error=True)
    counts = Counter(outcome.status for outcome in outcomes)
    rest = f", {total - len(outcomes)} not finished" if len(outcomes) < total else ""
    say(f"{counts['done']} done, {counts['skipped']} skipped as done before, {counts['failed']} failed{rest}")
