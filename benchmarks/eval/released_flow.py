"""Runs Princeton365's released scorer on a sequence, in .venv-bench, and prints the CPU time of its flow.

Only its fit of a depth mixture needs PyTorch, and that is not what is timed. So the fit is replaced by its
known outcome, one Gaussian, and the integration and the AUC run as released.
"""

import json
import os
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import scipy.integrate  # before torch is replaced, as SciPy looks for it
import scipy.spatial.transform
import scipy.stats


def gaussian(mean: float, std: float) -> dict[str, Any]:
    def log_probability(depths: Any) -> Any:
        return SimpleNamespace(numpy=lambda: scipy.stats.norm.logpdf(depths, mean, std))

    model = SimpleNamespace(means=np.array([mean]), covs=np.array([std**2]), log_probability=log_probability)
    return {"best_model": model, "best_type": "Gaussian", "opt_n_gaussian": 1}


def released_scorer(component: dict[str, float]) -> Any:
    os.environ["MPLBACKEND"] = "Agg"
    depth = SimpleNamespace(
        read_zed_depth=np.array,
        analyze_depth_distribution=lambda *_, **__: gaussian(component["mean"], component["std"]),
    )
    torch = SimpleNamespace(
        manual_seed=int, tensor=np.asarray, float32=np.float32, Tensor=type("Tensor", (), {})
    )
    sys.modules |= {"torch": torch, "princeton365.utils.utils_depth": depth}
    from princeton365 import evaluation

    return evaluation


def main(case: Path, scratch: Path) -> None:
    (component,) = json.loads((case / "expected.json").read_text())["depth_model"]["components"]
    scorer, spent = released_scorer(component), []

    def timed(name: str) -> Any:
        function = getattr(scorer, name)

        def run(*arguments: Any, **named: Any) -> Any:
            start = time.process_time()
            result = function(*arguments, **named)
            spent.append(time.process_time() - start)
            return result

        return mock.patch.object(scorer, name, run)

    (scratch / "depth").mkdir()
    links = {"depth/0.h5": "depth_frame_0.h5"} | {
        f"camera_{n}.npy": f"user_camera_{n}.npy" for n in ("mtx", "dist")
    }
    for link, target in links.items():
        (scratch / link).symlink_to(case / f"{case.name}.{target}")
    flags = {
        "gt_path": case / f"{case.name}.gt_trajectory.txt",
        "est_path": case / "estimate.txt",
        "user_to_defaultgt": case / f"{case.name}.relative_transform.npy",
    } | dict.fromkeys(("intrinsics_user", "depth", "output_folder"), scratch)
    sys.argv[1:] = [f"--{name}={value}" for name, value in flags.items()]
    with timed("compute_induced_optical_flow"), timed("calculate_flow_auc"), redirect_stdout(sys.stderr):
        scorer.main()
    print(json.dumps(json.loads((scratch / "_output_metrics_simple.json").read_text()) | {"cpu": sum(spent)}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]).resolve(), Path(folder))
