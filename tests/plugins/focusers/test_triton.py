"""The fused kernel without a GPU: in Triton's interpreter, and compiled for one."""

import json
import os
import subprocess
import sys
import warnings

import dask.array as da
import pytest

import sarflow as sf
from devices import PLAIN, SPECIAL, collect
from physics import error_db, matched_sum

pytest.importorskip("torch", reason="needs the gpu extra")
triton = pytest.importorskip("triton", reason="needs the gpu extra, on Linux")


def interpret():
    """Print each case's error, against the float64 sum where there is one and otherwise against numba."""
    from sarflow_plugins.focusers.backprojection import torch_kernel

    warnings.filterwarnings("ignore", "The grid reaches beyond")
    del torch_kernel.backproject
    errors = {}
    for case in [*PLAIN, *SPECIAL]:
        echoes, grid, model = collect(case)
        # The interpreter is slow, so most cases keep one of their four blocks.
        grid = grid if case in ("rail", "orbit") else grid.crop(slice(30), slice(3, 35))
        signal = echoes["signal"].values
        operator = sf.operator(echoes, "backprojection", grid, device="torch-cpu")
        operator.work.engine.is_fused = True
        truth = matched_sum(signal, grid.points(), *model) if case in PLAIN else sf.focus(echoes, grid=grid)["image"]
        errors[case] = float(error_db(operator.forward(da.from_array(signal)).compute(scheduler="sync"), truth))
    print(json.dumps(errors))


@pytest.mark.slow
def test_the_interpreted_kernel_holds_from_rail_to_orbit():
    # Triton chooses between its compiler and its interpreter when it is imported.
    settings = {"TRITON_INTERPRET": "1", "OMP_NUM_THREADS": "1"}
    result = subprocess.run([sys.executable, __file__], env=os.environ | settings, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    errors = json.loads(result.stdout)
    assert list(errors) == [*PLAIN, *SPECIAL]
    assert all(error < -60 for error in errors.values()), errors


@pytest.mark.parametrize(("precision", "is_simple"), [("fp32", True), ("fp32", False), ("fp64", False)])
def test_the_kernel_compiles_for_sm_80(precision, is_simple, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from sarflow_plugins.focusers.backprojection.triton_kernel import AREA, OPTIONS, sweep

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    constants = {"IS_SIMPLE": is_simple, "HAS_BEAM": not is_simple, "WRAPS": not is_simple, "AREA": AREA}
    types = ["*fp32", "*i64", *[f"*{precision}"] * 3, "*i32", "*fp32", "i32", "i32", "fp32", *["constexpr"] * 4]
    source = ASTSource(sweep, dict(zip(sweep.arg_names, types, strict=True)), constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", 80, 32), options=OPTIONS)
    assert ".target sm_80" in compiled.asm["ptx"]
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    assert ("sqrt.rn.f64" in compiled.asm["ptx"]) == (precision == "fp64")


if __name__ == "__main__":
    interpret()
