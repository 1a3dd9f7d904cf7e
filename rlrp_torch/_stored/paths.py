"""Where the classes that files name have gone."""

from importlib import import_module
from typing import Any

_FIRST_NETWORK = "blind channels data_step guards observation prox routing shrinkage solver"
_UNROLLED = ("UnrolledPPS", "UnrolledPDHG", "UnrolledADMM")

#: For model files and configs.
CLASSES = {
    "baselines.gat.GAT": "baselines.GAT",
    "core.stack.Stack": "Stack",
    "core.tiles.Tiled": "Tiled",
    "solvers.tiling.Tiled": "Tiled",
    "solvers.Automatic": "Automatic",
    "solvers.automatic.Automatic": "Automatic",
    **{f"solvers.{name}": name for name in ("PPS", "PDHG", "ADMM")},
    **{
        f"solvers.{name.lower()}.{name}{kind}": f"solvers.iterations.{name.lower()}.{name}Iteration"
        for name in ("PPS", "PDHG", "ADMM")
        for kind in ("Layer", "Iteration")
    },
    **{f"unrolled.{home}{name}": name for home in ("", "stack.") for name in _UNROLLED},
    **{
        f"unrolled.{home}{name}": name
        for home in ("", "implicit.")
        for name in ("ImplicitPPS", "ImplicitPDHG")
    },
    **{f"unrolled.layers.{name}": name for name in ("PPSLayer", "PDHGLayer", "ADMMLayer")},
    **{
        f"{home}.{name}": f"_stored.network.{module}.{name}"
        for module, name in (("solver", "LearnedSolver"), ("specialists", "Specialists"))
        for home in ("unrolled.network", f"unrolled.network.{module}", f"legacy.network.{module}")
    },
}

#: For pickles: each module that is gone, and those in which its contents are to be sought.
MODULES: dict[str, tuple[str, ...]] = {
    "core": (),
    "core.result": ("solvers.result",),
    "core.stack": ("wrappers.stack",),
    "core.tiles": ("wrappers.tiles",),
    "solvers.tiling": ("wrappers.tiles",),
    "solvers.automatic": (),
    **{f"solvers.{n}": (f"solvers.iterations.{n}",) for n in ("pps", "pdhg", "admm")},
    "unrolled.stack": ("solvers.unrolled",),
    "unrolled.implicit": ("solvers.implicit",),
    "unrolled.layers": ("solvers.layers",),
    "unrolled.state": ("solvers.state",),
    "unrolled.network.layers": ("unrolled.network.blocks", "_stored.network.perceptron"),
    "legacy": (),
    "legacy.network": (),
    **{
        f"{home}.network.{name}": (f"_stored.network.{name}",)
        for home in ("unrolled", "legacy")
        for name in (*_FIRST_NETWORK.split(), "specialists", "perceptron", "cnn")
    },
}


def pickled(module: str, name: str) -> Any:
    """What a pickle means by this name."""
    if not name.startswith("__"):
        if stand_in := import_module(f"{__package__}.pickles").stand_in(module, name):
            return stand_in
        for home in MODULES[module]:
            if hasattr(found := import_module(f"rlrp_torch.{home}"), name):
                return getattr(found, name)
    raise AttributeError(f"rlrp_torch.{module} exists only for old pickles, and has no {name}")
