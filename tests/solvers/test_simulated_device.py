"""Real values on a simulated device: the results, the waits, the launches and the operations."""

import json
import math
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
import torchgen
import yaml
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
WAITS = ("reads", "uploads", "factorisations")


@pytest.fixture(scope="module")
def report():
    script = Path(__file__).parents[1] / "on_simulated_device.py"
    printed = subprocess.run([sys.executable, script], check=True, stdout=subprocess.PIPE).stdout
    return json.loads(printed)


@pytest.fixture
def counts(report):
    return {name: Counter(found) for name, found in report["costs"].items()}


def test_whole_solves_agree_with_the_cpus_and_their_gaps_hold(report):
    assert [each for each in report["solves"] if not each["holds"]] == []
    assert len(report["solves"]) > 30


def test_a_device_without_float64_is_given_none(report):
    assert [each["case"] for each in report["solves"] if each["doubles"]] == []


def test_the_device_gives_what_the_cpu_gives(counts):
    errors = {name: found["error"] for name, found in counts.items()}
    assert max(errors.values()) < 5e-3, errors


@pytest.mark.parametrize("solver", ["PPS", "PDHG", "ADMM"])
def test_an_iteration_of_matrix_products_never_waits(counts, solver):
    short, long = counts[f"{solver} 1"], counts[f"{solver} 5"]
    assert long["baddbmm"] > short["baddbmm"]
    assert [long[kind] for kind in WAITS] == [short[kind] for kind in WAITS]
    assert long["factorisations"] == 0


def test_a_batch_whose_images_stop_one_by_one_waits_twice_a_block(counts):
    found, set_up = counts["varied batch"], counts["PPS 1"]
    waits = sum(found[kind] - set_up[kind] for kind in WAITS)
    # The upload of μ, the check of it, and the choice of sweeps come once.
    assert found["iterations"] > 16 and waits <= 3 + 2 * math.ceil(found["iterations"] / 8)


@pytest.mark.parametrize(
    ("case", "most"),
    [("PPS, tracked", 200), ("PDHG, tracked", 200), ("ADMM, tracked", 200), ("PPS, sweeps", 400)],
)
def test_a_block_of_eight_iterations_waits_at_most_twice(counts, case, most):
    block = counts[f"{case} 17"] - counts[f"{case} 9"]
    assert block["linalg_cholesky_ex"] == (16 if "tracked" in case else 0)
    assert 1 <= sum(block[kind] for kind in WAITS) <= 2
    assert block["launches"] <= 8 * most


@pytest.mark.parametrize("case", ["layers", "patches", "varied batch"])
def test_no_batch_of_matrices_is_factorised(counts, case):
    assert counts[case]["factorisations"] == 0 < counts[case]["baddbmm"]


@pytest.mark.parametrize(
    ("case", "most"), [("PDHG 5", 2), ("decompose", 5), ("unrolled", 3), ("pretrained", 8)]
)
def test_operators_and_parameters_move_once_a_call(counts, case, most):
    assert 1 <= counts[case]["uploads"] <= most


def test_every_operation_has_a_kernel_for_apples_gpus(report):
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    table = {entry["func"].split("(")[0]: entry for entry in entries}

    def lacking(name):
        entry = table[name]
        entry = table.get(entry.get("structured_delegate"), entry)
        keys = ", ".join({**table[name].get("dispatch", {}), **entry.get("dispatch", {})})
        # Adaptive pooling has a kernel, which refuses sizes that do not divide.
        return "adaptive" in name or (keys != "" and not re.search(r"\bMPS\b|Composite", keys))

    assert any(map(lacking, table))
    assert list(filter(lacking, report["operations"])) == []


def test_no_operation_is_one_that_deterministic_mode_refuses_on_cuda(report):
    text = torch.use_deterministic_algorithms.__doc__.split("operations will throw")[1].split(
        "In addition"
    )
    patterns = [r"upsample\w*linear\w*backward", r"upsamplebicubic\w*backward", r"median\.dim"]
    for name, condition in re.findall(r"\* :\w+:`torch[\w.]*\.(\w+)`(.*)", text[0]):
        if name not in ("median", "interpolate") and "``" not in condition:
            backward = "backward" if "differentiate" in condition else r"\b"
            patterns.append(f"^{name.lower().replace('_', '')}{backward}")

    def refused(name):
        return re.search("|".join(patterns), name.replace("_", ""))

    assert refused("_adaptive_avg_pool2d_backward") and refused("nanmedian.dim")
    assert list(filter(refused, report["operations"])) == []


def test_a_batch_too_large_for_cusolver_is_factorised_in_pieces(counts):
    found = counts["many matrices"]
    assert (found["factorisations"], found["shape"]) == (2, [2, 10000, 1])
