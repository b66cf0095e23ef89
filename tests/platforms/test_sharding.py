"""The number of devices is fixed when JAX starts, so these tests get a process of their own."""

import os
import pathlib
import subprocess
import sys

import pytest

pytestmark = pytest.mark.transforms


@pytest.mark.slow
def test_on_two_devices():
    tests = pathlib.Path(__file__).with_name("on_two_devices.py")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-n0", "-q", "--tb=short", "-m", "", tests],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=1800,
        check=False,
    )
    assert run.returncode == 0, run.stdout + run.stderr
