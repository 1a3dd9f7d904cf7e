"""A coarser sensor."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn.functional import pad

from rlrp_torch._support.checks import check_count


class Downsample(nn.Module):
    """Each pixel of the observation is the mean of a block of `factor` × `factor`.

    Rows and columns beyond the last whole block are not observed. The image that is restored is
    `factor` times as large as the observation, unless `size`, its (H, W), says that there are such.

    It changes the shape, so it is no `BuiltIn`: solvers take it as they take a user's operator.

    Example:
        >>> rl.Downsample(2).A(torch.tensor([[1.0, 2], [3, 6]]))
        tensor([[3.]])
    """

    def __init__(self, factor: int, *, size: Sequence[int] | None = None) -> None:
        super().__init__()
        check_count("factor", factor)
        if size is not None and not (isinstance(size, Sequence) and len(size) == 2):
            raise ValueError(f"size must be the image's (H, W), not {size!r}")
        self.factor, self.size = int(factor), None if size is None else tuple(size)

    def A(self, x: Tensor) -> Tensor:
        shape, factor = tuple(x.shape[-2:]), self.factor
        if self.size not in (None, shape):
            raise ValueError(f"the downsampling is for {self.size} pixels, not {shape}")
        if min(shape) < factor:
            raise ValueError(f"an image of {shape} pixels is too small to downsample by {factor}")
        height, width = (side // factor for side in shape)
        whole = x[..., : height * factor, : width * factor]
        return whole.unflatten(-1, (width, factor)).unflatten(-3, (height, factor)).mean((-3, -1))

    def A_adjoint(self, y: Tensor) -> Tensor:
        shape, factor = tuple(y.shape[-2:]), self.factor
        x = (y / factor**2).repeat_interleave(factor, -1).repeat_interleave(factor, -2)
        if self.size is None:
            return x
        if shape != tuple(side // factor for side in self.size):
            raise ValueError(f"{self.size} pixels, downsampled by {factor}, do not give {shape}")
        return pad(x, (0, self.size[1] % factor, 0, self.size[0] % factor))

    def forward(self, x: Tensor) -> Tensor:
        return self.A(x)
