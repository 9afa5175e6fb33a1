import functools
import os
import pickle
import subprocess
import sys

import fsspec
import numpy as np
import pytest

import sarflow as sf
from sarflow.plugin import LazyFile, Source

VALUES = np.arange(2 * 7 * 3, dtype=np.float32).reshape(2, 7, 3)


def read(file, rows, gain=1, scale=1):
    with file.opened() as stream:
        return np.frombuffer(stream.read(), np.float32).reshape(VALUES.shape)[:, rows] * np.c_[gain] * scale


@pytest.fixture(params=["file", "memory"])
def source(request, tmp_path):
    filesystem = fsspec.filesystem(request.param)
    filesystem.pipe_file(path := f"{tmp_path}/a.raw", VALUES.tobytes())
    return Source("a.raw", filesystem, [path])


def lazy(source, reader=read, *per_row, **keywords):
    return LazyFile(source).blocks(reader, VALUES.shape, np.float32, *per_row, **keywords)


@pytest.mark.parametrize(("rows", "chunks"), [(None, (7,)), (3, (3, 3, 1)), (99, (7,))])
def test_blocks_join_into_the_whole_array(source, rows, chunks):
    array = pickle.loads(pickle.dumps(lazy(source, read, np.arange(7), rows=rows)))
    assert array.chunks == ((2,), chunks, (3,))
    np.testing.assert_array_equal(array, VALUES * np.arange(7, dtype=np.float32)[:, None], strict=True)


def test_the_name_follows_the_file_the_reader_and_its_arguments(source):
    names = [lazy(source).name, lazy(source, functools.partial(read, scale=2)).name, lazy(source, rows=2).name]
    names += [lazy(source, read, np.full(7, gain)).name for gain in (1, 2)]
    lazy(source).compute()
    assert lazy(source).name == names[0]
    source.filesystem.pipe_file(source.paths[0], VALUES.tobytes()[::-1])
    assert len({*names, lazy(source).name}) == 6


def test_the_name_is_the_same_in_another_process(tmp_path):
    (path := tmp_path / "a.raw").write_bytes(b"12345678")
    script = """
import sys, fsspec
from sarflow.plugin import LazyFile, Source
print(LazyFile(Source("a", fsspec.filesystem("file"), sys.argv[1:])).blocks(lambda file, rows: 0, (1, 1)).name)"""
    first, second = (subprocess.check_output([sys.executable, "-c", script, path]) for _ in range(2))
    assert first == second


@pytest.mark.parametrize("content", [VALUES.tobytes()[::-1], b"short"], ids=["of the same size", "truncated"])
def test_a_file_that_is_written_after_opening_is_refused(source, content):
    if "file" in source.filesystem.protocol:
        os.utime(source.paths[0], (1e9, 1e9))
    array = lazy(source)
    source.filesystem.pipe_file(source.paths[0], content)
    with pytest.raises(sf.SarflowError, match=r"a\.raw has changed since it was opened"):
        array.compute()


@pytest.mark.parametrize(("size", "place"), [(5, 2), (2**16 + 1, -1), (2**22 - 3, 1234567), (2**23, 0), (2**23, -1)])
def test_a_write_that_keeps_the_size_and_the_time_is_a_change(tmp_path, size, place):
    source = Source("a.raw", fsspec.filesystem("file"), [path := str(tmp_path / "a.raw")])
    content, files = np.zeros(size, np.uint8), []
    for content[place] in (0, 1):
        content.tofile(path)
        os.utime(path, (1e9, 1e9))
        files.append(LazyFile(source))
    assert files[0].version != files[1].version
    with pytest.raises(sf.SarflowError, match="has changed since it was opened"):
        files[0].blocks(lambda file, rows: [[0]], (1, 1)).compute()


def test_a_change_of_permissions_is_no_write(tmp_path):
    VALUES.tofile(path := tmp_path / "a.raw")
    array = lazy(Source("a.raw", fsspec.filesystem("file"), [str(path)]))
    path.chmod(0o400)
    np.testing.assert_array_equal(array, VALUES)


def test_a_block_of_another_shape_and_several_files_are_refused(source):
    with pytest.raises(sf.SarflowError, match=r"shape \(2, 7, 3\), not \(2, [34], 3\)"):
        lazy(source, lambda file, rows: VALUES, rows=4).compute()
    with pytest.raises(sf.SarflowError, match="names 2 files"):
        LazyFile(Source("*.raw", source.filesystem, ["a.raw", "b.raw"]))
