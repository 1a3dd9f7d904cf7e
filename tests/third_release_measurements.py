"""What the models of commit 4ac03e4 gave for observations that today count as no picture.

With that commit installed, this program wrote the two files below. It is never run again.
"""

import safetensors.torch
import torch
from second_release import WEIGHTS, call_of
from third_release import CHECKPOINT, FOLDER
from torch.nn.functional import conv2d, conv_transpose2d

import rlrp_torch as rl

OUTPUTS, LAYER = FOLDER / "outputs-of-measurements.safetensors", FOLDER / "pdhg-layer.safetensors"
STORED = ("unrolled-pdhg", "unrolled-denoisers", "implicit-pdhg", "fine-tuned")
FILES = {name: FOLDER / f"{name}.safetensors" for name in STORED}
FILES |= {"layer": LAYER, "checkpoint": CHECKPOINT}
FILES |= {f"version {n}": FOLDER.parent / f"version{n}/unrolled-pdhg.safetensors" for n in (1, 2)}


class Spectrum:
    """Three rows in four of the Hartley transform, which is its own adjoint."""

    def A(self, x):
        return self._sampled(self._transform(x))

    def A_adjoint(self, y):
        return self._transform(self._sampled(y))

    def _sampled(self, y):
        return y * (torch.arange(y.shape[-2]) % 4 != 3)[:, None]

    def _transform(self, x):
        spectrum = torch.fft.fft2(x, norm="ortho")
        return spectrum.real - spectrum.imag


class WideBlur:
    """It keeps only the pixels whose whole footprint is in the image."""

    kernel = torch.ones(1, 1, 9, 9) / 81

    def A(self, x):
        return conv2d(x, self.kernel.to(x))

    def A_adjoint(self, y):
        return conv_transpose2d(y, self.kernel.to(y))


OPERATORS = {"spectrum": Spectrum(), "wide blur": WideBlur()}


def observed(case):
    return OPERATORS[case].A(call_of("small")[0][:1, :1, :14, :14])


@torch.no_grad()
def outputs(method, case):
    call = observed(case), OPERATORS[case]
    parts = method(method.start(*call)) if isinstance(method, rl.PDHGLayer) else method(*call)
    return torch.stack([parts.cartoon, parts.texture]).float()


if __name__ == "__main__":
    rl.save_model(rl.PDHGLayer(**WEIGHTS), LAYER, overwrite=True)
    models = {name: rl.load_model(file) for name, file in FILES.items()}
    found = {f"{n}/{case}": outputs(models[n], case) for n in models for case in OPERATORS}
    safetensors.torch.save_file(found, OUTPUTS)
