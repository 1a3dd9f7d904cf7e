"""The classes of this package that a file may name, under every path that a release wrote."""

_PACKAGE = "rlrp_torch."
_PRESENT = (
    *("Automatic", "PPS", "PDHG", "ADMM", "Tiled", "Stack"),
    *("PPSLayer", "PDHGLayer", "ADMMLayer", "MapPredictor"),
    *("UnrolledPPS", "UnrolledPDHG", "UnrolledADMM", "ImplicitPPS", "ImplicitPDHG"),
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
    "solvers.pps.PPSIteration",
    "solvers.pdhg.PDHGIteration",
    "solvers.admm.ADMMIteration",
    "unrolled.stack.Unrolled",
    "unrolled.implicit.Implicit",
    "unrolled.layers.SolverLayer",
    "legacy.network.solver.LearnedSolver",
    "legacy.network.specialists.Specialists",
)
_FORMER = {
    "baselines.gat.GAT": "baselines.GAT",
    "solvers.Automatic": "Automatic",
    "solvers.tiling.Tiled": "Tiled",
    "solvers.pps.PPSLayer": "solvers.pps.PPSIteration",
    "solvers.pdhg.PDHGLayer": "solvers.pdhg.PDHGIteration",
    "solvers.admm.ADMMLayer": "solvers.admm.ADMMIteration",
    "unrolled.network.LearnedSolver": "legacy.network.solver.LearnedSolver",
    "unrolled.network.Specialists": "legacy.network.specialists.Specialists",
}
#: From the path in a file to today's.
CLASSES = {
    _PACKAGE + written: _PACKAGE + present
    for written, present in ({path: path for path in _PRESENT} | _FORMER).items()
}
