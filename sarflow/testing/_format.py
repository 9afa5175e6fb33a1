"""The checks of a format."""

import functools
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from sarflow._core.base.errors import SarflowError
from sarflow._core.compression.verb import as_echoes
from sarflow._core.focus.default_grid import default_grid
from sarflow._core.focus.verb import focus
from sarflow._core.io import opening
from sarflow._core.io.locations import gather
from sarflow._core.io.saving import save
from sarflow._core.plugins.kinds import Format
from sarflow._core.plugins.kinds.format import can_read, can_write
from sarflow._core.radar.images import prepare_image
from sarflow._core.runtime.fingerprints import fingerprint
from sarflow.testing import _scenes
from sarflow.testing._probes import chopped, difference, noise, require, samples, shipped
from sarflow.testing._scenes import Scene
from sarflow.testing._trial import Trial

# Enough for samples that are stored as 8-bit integers.
_LOSS = 0.05


class FormatTrial(Trial):
    """A writer is given an image and phase history, and must take at least one. A reader reads those, or `source`."""

    takes = ("data", "grid", "source")
    verb = save

    @property
    def reads(self) -> bool:
        return can_read(self.plugin)

    @property
    def writes(self) -> bool:
        return can_write(self.plugin)

    def names(self) -> Sequence[str]:
        reading = ("laziness", "pickling") if self.reads else ()
        return "schema", *reading, *(("chunks",) if self.writes else ()), "effect"

    def schema(self) -> None:
        super().schema()
        suffixes = self.plugin.suffixes
        require(self.reads or self.writes, "it defines neither read nor write.")
        require(self.writes or not suffixes, "it has suffixes, which choose a writer, but it defines no write.")
        require(
            not isinstance(suffixes, str) and all(end.startswith(".") and end == end.lower() for end in suffixes),
            f"suffixes must be a tuple of lower-case endings, such as ('.dat',), not {suffixes!r}.",
        )
        require(
            not self.plugin.writes_folder or type(self.plugin).is_unfinished is not Format.is_unfinished,
            "it writes a folder in place, so it must define is_unfinished.",
        )

    def laziness(self) -> None:
        for _, path in self._files():
            require(
                samples(self._open(path)).chunks is not None,
                "read loads the samples at once. Return a dask array, as from da.from_delayed, that reads them.",
            )

    def pickling(self) -> None:
        shipped((self.plugin, self.options), "the plugin or its options")
        for _, path in self._files():
            opened = self._open(path)
            require(difference(shipped(opened, "what read returns"), opened) == 0, "pickling changes what it read.")
            require(
                fingerprint(opened) == fingerprint(self._open(path)),
                "one file gives other dask names each time, so an interrupted save could not resume. Use "
                "dask.delayed with pure=True, and give the task the file's path, size and time of change.",
            )

    def chunks(self) -> None:
        for scene, path in self._written:
            other = self._write(chopped(scene.data))
            require(self._is_same(path, other), f"it writes {scene.name} differently when the chunks differ.")

    def effect(self) -> None:
        if self.reads:
            self._require_round_trip()
            return
        for scene, path in self._written:
            values = samples(scene.data)
            other = self._write(scene.data.assign({values.name: values.copy(data=values.values[..., ::-1])}))
            require(not self._is_same(path, other), f"it writes the same for {scene.name} as for its mirror image.")

    def _require_round_trip(self) -> None:
        for scene, path in self._files():
            require(self.plugin.detect(gather(path)), f"detect does not recognise {path.name}, which it must read.")
            opened = self._open(path)
            opened = prepare_image(opened, "read") if "image" in opened else as_echoes(opened, "read")
            require(samples(opened).values.any(), "all the samples that it reads are zero.")
            if scene:
                _require_same(opened, scene)
        with tempfile.TemporaryDirectory() as folder:
            for name, content in (("empty", b""), ("notes.txt", b"Not radar.\n"), ("noise", noise((99,), 0).tobytes())):
                (path := Path(folder, name)).write_bytes(content)
                require(
                    not self.plugin.detect(gather(path)),
                    f"detect claims a file ({name}) of no format. Every file is offered to it, so look for a mark.",
                )

    @functools.cached_property
    def scenes(self) -> list[Scene]:
        if self.data is not None:
            return [Scene("the given data", self.data.compute(), self.grid)]
        echoes = _scenes.spotlight()
        return [Scene("an image", focus(echoes.data, "backprojection", echoes.grid).compute()), echoes]

    def _write(self, data: xr.Dataset) -> Path:
        folder = tempfile.mkdtemp(prefix="sarflow-checks-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        path = Path(folder, "written" + "".join(self.plugin.suffixes[:1]))
        save(data, path, format=self.plugin.name, **self.given)
        return path

    @functools.cached_property
    def _written(self) -> list[tuple[Scene, Path]]:
        """Each scene that it accepts, and its file."""
        return list(self.accepted(lambda: self.scenes, lambda scene: self._write(scene.data)).items())

    def _files(self) -> Sequence[tuple[Scene | None, Path]]:
        """Each file to read, after what it holds if that is known."""
        if self.source is not None:
            return [(None if self.data is None else self.scenes[0], Path(self.source))]
        require(self.writes, "it writes no file to try on. Give checks() one as source=, and what it holds as data=.")
        return self._written

    def _open(self, path: Path) -> xr.Dataset:
        try:
            return opening.open(path, self.plugin.name, **self.given)
        except SarflowError:
            if self.source is not None or not self.given:
                raise
        # The options may be ones for writing only.
        return opening.open(path, self.plugin.name)

    def _is_same(self, first: Path, second: Path) -> bool:
        if self.reads:
            return difference(self._open(first), self._open(second)) < 1e-6
        return _content(first) == _content(second)


def _content(path: Path) -> list[bytes]:
    return [file.read_bytes() for file in (sorted(path.rglob("*")) if path.is_dir() else [path]) if file.is_file()]


def _require_same(opened: xr.Dataset, scene: Scene) -> None:
    """Echoes are compared by their images, so a format may change their reference range or their sign convention."""
    truth = scene.data
    require(("image" in opened) == ("image" in truth), f"{scene.name} comes back as another kind of dataset.")
    if "image" not in truth:
        grid = scene.grid or default_grid(as_echoes(truth, "checks"))
        opened, truth = (focus(echoes, "backprojection", grid) for echoes in (opened, truth))
    dims = truth["image"].dims
    require(set(opened["image"].dims) == set(dims), f"an image on {dims} comes back on {opened['image'].dims}.")
    found, expected = (each["image"].transpose(*dims).sortby(list(dims[-2:])) for each in (opened, truth))
    error = difference(found, expected)
    require(
        error < _LOSS,
        f"{scene.name} comes back with an error of {error:.2g} of its size. Check the order of the axes, the sign of "
        "the phase, and for echoes the positions, frequencies and reference_range.",
    )
    for dim in dims[-2:]:
        wanted = expected[dim].values
        require(
            np.allclose(found[dim], wanted, rtol=0, atol=0.01 * np.ptp(wanted) / len(wanted)),
            f"{scene.name} comes back with another {dim} coordinate.",
        )
