"""How often a GPU would wait for the host, counted on a simulated device."""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
WAITS = ("reads", "uploads", "factorisations")


@pytest.fixture(scope="module")
def counts():
    script = Path(__file__).parents[1] / "waits.py"
    printed = subprocess.run([sys.executable, script], check=True, stdout=subprocess.PIPE).stdout
    return {name: Counter(found) for name, found in json.loads(printed).items()}


def test_the_device_gives_what_the_cpu_gives(counts):
    errors = {name: found["error"] for name, found in counts.items()}
    assert max(errors.values()) < 5e-3, errors


@pytest.mark.parametrize("solver", ["PPS", "PDHG", "ADMM"])
def test_an_iteration_of_matrix_products_never_waits(counts, solver):
    short, long = counts[f"{solver} 1"], counts[f"{solver} 5"]
    assert long["baddbmm"] > short["baddbmm"]
    assert [long[kind] for kind in WAITS] == [short[kind] for kind in WAITS]
    assert long["factorisations"] == 0


@pytest.mark.parametrize("case", ["varied batch", "low ranks"])
def test_a_batch_waits_at_most_three_times_an_iteration(counts, case):
    found = counts[case]
    assert found["iterations"] <= sum(found[kind] for kind in WAITS) <= 3 * found["iterations"]
    assert found["linalg_qr"] == 0
    assert found["uploads"] <= 1  # μ


@pytest.mark.parametrize(
    ("case", "most"), [("PDHG 5", 2), ("decompose", 4), ("unrolled", 2), ("pretrained", 8)]
)
def test_operators_and_parameters_move_once_a_call(counts, case, most):
    assert 1 <= counts[case]["uploads"] <= most


def test_no_median_is_one_that_deterministic_mode_refuses(counts):
    assert not any(found["median"] + found["nanmedian"] for found in counts.values())


def test_a_batch_too_large_for_cusolver_is_factorised_in_pieces(counts):
    found = counts["many matrices"]
    assert (found["factorisations"], found["shape"]) == (2, [2, 10000, 1])
