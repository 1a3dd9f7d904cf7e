"""What `rlrp train` starts from when it is given flags alone.

These are no defaults of the classes, since a stored config that leaves a key out must keep its
meaning.
"""

import json
from collections.abc import Mapping
from typing import Any

from jsonargparse import Namespace

from rlrp_torch._support.imports import import_object
from rlrp_torch.simulation.samples import SAMPLES
from rlrp_torch.training.config import flat
from rlrp_torch.unrolled.stack import UnrolledPPS

# With the classical steps, ten layers leave much of a regular texture behind.
_METHOD = {"model.method.init_args.learn": ["tau", "mu", "c", "steps"]}
# Photographs teach restoration, and scenes the split.
_DATA = {"data.images": list(SAMPLES), "data.scenes": 0.5, "data.shaded": 1.0, "data.colour": 0.0}
# Hidden noisy pixels give far noisier gradients than clean targets do.
_NOISY_ALONE = {"trainer.max_steps": 600, "model.learning_rate": 0.04}
_SOURCES = ("images", "cartoons", "observed", "scenes", "drawings", "validation_images")
_SMALLEST_SAMPLE = 300


def starter_flags(given: Namespace, begun: Mapping[str, Any] | None) -> list[str]:
    """Flags to put before those that were parsed into `given`.

    `begun` is the config of a run to resume, which gets only those that it began with.
    """
    if given.config:
        return []
    settings: dict[str, Any] = {}
    if import_object(given.model.method.class_path) is UnrolledPPS:
        settings |= _METHOD
        if given.data.observed and not given.data.images:
            settings |= _NOISY_ALONE
    if given.trainer.max_time is not None:
        settings.pop("trainer.max_steps", None)
    fits = max(given.data.crop or 0, given.data.validation_crop or 0) <= _SMALLEST_SAMPLE
    if fits and all(given.data[source] is None for source in _SOURCES):
        settings |= _DATA
    earlier = settings if begun is None else dict(flat(begun))
    return [
        f"--{key}={json.dumps(value)}"
        for key, value in settings.items()
        if earlier.get(key) == value
    ]
