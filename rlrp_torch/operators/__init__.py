"""What happened to the image (mask, blur, both), and finite differences."""

from rlrp_torch.operators.analysis import (
    first_guess,
    known_pixels,
    norm_bound,
    pixel_weights,
    solve_normal,
)
from rlrp_torch.operators.base import (
    Boundary,
    BuiltIn,
    Identity,
    Operator,
    UnsupportedOperatorError,
    check_boundary,
)
from rlrp_torch.operators.blur import Blur
from rlrp_torch.operators.compose import Compose, is_built_in
from rlrp_torch.operators.differences import gradient, gradient_adjoint
from rlrp_torch.operators.downsample import Downsample
from rlrp_torch.operators.laplace import LaplaceSolver
from rlrp_torch.operators.mask import Mask

__all__ = [
    "Blur",
    "Boundary",
    "BuiltIn",
    "Compose",
    "Downsample",
    "Identity",
    "LaplaceSolver",
    "Mask",
    "Operator",
    "UnsupportedOperatorError",
    "check_boundary",
    "first_guess",
    "gradient",
    "gradient_adjoint",
    "is_built_in",
    "known_pixels",
    "norm_bound",
    "pixel_weights",
    "solve_normal",
]
