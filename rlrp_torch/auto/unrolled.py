"""`decompose` as a few layers, through which the network that chooses its weights is trained."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from rlrp_torch._support.checks import check_count
from rlrp_torch._support.limits import MOST_LAYERS
from rlrp_torch._support.tensors import full_precision
from rlrp_torch.auto.network import WeightNetwork, check_network
from rlrp_torch.auto.readings import Seen
from rlrp_torch.auto.weight_rules import shipped_network, weights_for
from rlrp_torch.noise.units import Units
from rlrp_torch.operators import Identity, Operator, gradient, is_built_in
from rlrp_torch.solvers.layers import ADMMLayer
from rlrp_torch.solvers.noise_aware import NoiseAware
from rlrp_torch.solvers.result import Decomposition

_SWEEPS = 3
# Under a mask or a blur a solve takes about this many times as long.
_SLOWER = 3
# A true cartoon in [0, 1] has half an outline at this slope; and that loss's weight, beside dB.
_OUTLINE_SLOPE, _OUTLINE_WEIGHT = 0.03, 60.0


class UnrolledAutomatic(NoiseAware):
    """ADMM layers whose weights a `WeightNetwork` predicts. It trains that network.

    The layers all solve one problem, and have no parameters of their own. So what is learned holds
    at convergence too: pass the trained `network` to `decompose`.

    Args:
        network: By default, a trainable copy of the one that `decompose` uses.
        layers: The layers that gradients pass through.
        settling: The layers before those, which only bring the state near the optimum.
        plain: The share of training batches that are solved as with `edges=False`.

    Example:
        >>> solver, image = rl.UnrolledAutomatic(), torch.rand(16, 16)
        >>> solver(image).cartoon.square().mean().backward()
        >>> rl.decompose(image, network=solver.network).cartoon.shape
        torch.Size([16, 16])
    """

    follows_image = True

    def __init__(
        self,
        network: WeightNetwork | None = None,
        layers: int = 4,
        *,
        settling: int = 6,
        plain: float = 0.0,
    ) -> None:
        super().__init__()
        check_network(network)
        check_count("layers", layers, most=MOST_LAYERS)
        check_count("settling", settling, least=0, most=MOST_LAYERS)
        if not 0 <= plain <= 1:
            raise ValueError(f"plain is a share, from 0 to 1; got {plain}")
        self.network = network or deepcopy(shipped_network()).requires_grad_()
        self.layers, self.settling, self.plain = layers, settling, plain
        self.layer, self.plain_layer = (
            ADMMLayer(sweeps=_SWEEPS, colour=colour, learn=()) for colour in ("coupled", "separate")
        )
        self.layer.stacked = self.plain_layer.stacked = True  # So the steps are chosen once.

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        edges = not (self.training and self.plain and torch.rand(()) < self.plain)
        layer = self.layer if edges else self.plain_layer
        with torch.no_grad(), full_precision(observed):
            noise = self.noise_in(observed, operator)
            contrast = self.contrast_in(observed, operator, noise)
            units = Units.of(observed, operator, noise, contrast, alike=True)
        seen = Seen.in_common(units, operator, noise, contrast)
        forces = self.network(seen)
        weights = vars(weights_for(forces, layer.terms, seen, edges=edges))
        with torch.no_grad():
            state = layer.start(units.observed, operator)
            for _ in range(self.settling * (1 if isinstance(operator, Identity) else _SLOWER)):
                state = layer(state, **weights)
        for _ in range(self.layers):
            state = layer(state, **weights)
        parts = units.own(Decomposition.of(state.cartoon, state.texture))
        return replace(parts, noise=noise.overall.flatten(), state=forces)

    def training_loss(self, batch: Any, parts: Decomposition) -> Tensor:
        """How far the network's outlines are from those of the true cartoons, where there are any.

        Through the layers alone, the network is slow to find them.
        """
        logits = parts.state.outlines
        has_cartoons = hasattr(batch, "cartoon") and is_built_in(batch.operator)
        if not has_cartoons or batch.cartoon.shape[2:] != logits.shape[2:]:
            return logits.new_zeros(())
        squares = gradient(batch.cartoon, "reflect").square().sum(1).mean(1, keepdim=True)
        truth = squares / (squares + _OUTLINE_SLOPE**2)
        errors = binary_cross_entropy_with_logits(logits, truth, reduction="none")
        return _OUTLINE_WEIGHT * (errors.mean((1, 2, 3)) * batch.has_parts).mean()
