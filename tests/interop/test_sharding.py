import json
import shutil
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from examples import distributed
from tests.helpers import ROOT, run_python, slow

FOUR_DEVICES = """
import jax
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import vista_jax as vj
from examples.distributed import fit_rows, simulate
rows = vj.shard_rows(*simulate())
compiled = fit_rows.lower(*rows).compile()
assert rows[0].addressable_shards[0].data.shape == (251, 20) and "all-reduce" in compiled.as_text()
print(compiled(*rows).params["coef"].tolist())
"""


@pytest.fixture(scope="module")
def single():
    return vj.fit(vj.glm(*distributed.simulate())).params["coef"]


@slow
def test_four_devices_give_the_single_fit(single):
    assert_allclose(json.loads(run_python(FOUR_DEVICES)), single, atol=1e-7)


@slow
def test_two_processes_give_the_single_fit(single):
    # gloo picks its own address, so it is given a network that has nothing but loopback.
    isolated = ["unshare", "--map-root-user", "--net", "bash", "-c"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "ip link set lo up"]).returncode:
        pytest.skip("needs a network namespace")
    command = f"ip link set lo up && PYTHON={sys.executable} bash examples/launch.sh 2"
    printed = subprocess.check_output([*isolated, command], cwd=ROOT, text=True, timeout=900)
    result = json.loads(next(line for line in printed.splitlines() if line.startswith("{")))
    assert result["converged"]
    assert_allclose(result["coef"], single, atol=1e-7)


def test_rows_must_match():
    with pytest.raises(ValueError, match="same number"):
        vj.shard_rows([[1.0], [2.0]], [1.0])
