"""The classes of this package that a file may name, under every path that a release wrote."""

from rlrp_torch import _stored

_PACKAGE = "rlrp_torch."
_PRESENT = (
    *("Automatic", "PPS", "PDHG", "ADMM", "Tiled", "Stack"),
    *("PPSLayer", "PDHGLayer", "ADMMLayer", "MapPredictor"),
    *("UnrolledPPS", "UnrolledPDHG", "UnrolledADMM"),
    *("ImplicitPPS", "ImplicitPDHG", "ImplicitADMM"),
    *("unrolled.network.UnrolledHQS", "unrolled.network.SolverPair"),
    *("Blur", "Compose", "Downsample", "Mask", "operators.Identity"),
    *("terms.Squared", "terms.Huber", "terms.Cauchy", "terms.Tukey", "terms.TotalVariation"),
    *("terms.LowRank", "terms.BlockLowRank", "terms.PatchLowRank", "terms.PlaneLowRank"),
    *("terms.Stripes", "terms.Denoiser", "terms.NoTexture"),
    *("baselines.BM3D", "baselines.RobustBM3D", "baselines.CLRP", "baselines.CNN"),
    *("baselines.GAT", "baselines.HKZ", "baselines.L0", "baselines.LWC", "baselines.Median"),
    *("baselines.NYZ", "baselines.OMY", "baselines.PWH", "baselines.RGF", "baselines.RTV"),
    *("baselines.TV", "baselines.HuberTV"),
    "solvers.classical.Solver",
    "solvers.iterations.pps.PPSIteration",
    "solvers.iterations.pdhg.PDHGIteration",
    "solvers.iterations.admm.ADMMIteration",
)
_FORMER = _stored.former_classes()
#: From the path in a file to today's.
CLASSES = {path: path for path in (*(_PACKAGE + name for name in _PRESENT), *_FORMER.values())}
CLASSES |= _FORMER
