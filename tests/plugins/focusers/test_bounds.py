"""The backprojectors' accuracy tests again, compiled with every access checked."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

DIRECT = "test_backprojection and (float64_sum or dot_test or beam_weights or any_track)"
FACTORIZED = "test_factorized and float64_sum and (cliff or axis or one or polar)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cpu", "tests"),
    [({"NUMBA_CPU_NAME": "generic"}, f"({DIRECT}) or ({FACTORIZED})"), ({}, DIRECT)],
    ids=["four lanes", "this CPU"],
)
def test_no_access_leaves_an_array(cpu, tests):
    files = [Path(__file__).with_name(f"test_{name}.py") for name in ("backprojection", "factorized")]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files, "-k", tests]
    result = subprocess.run(command, env=os.environ | cpu | {"NUMBA_BOUNDSCHECK": "1"}, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-3000:]
