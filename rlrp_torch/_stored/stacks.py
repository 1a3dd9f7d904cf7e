"""In model files up to version 3, one tensor held a weight of all the layers of a stack."""

import re
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch._stored.estimators import oldest
from rlrp_torch._support.state_dicts import EXTRA_STATE, store_shared_modules_once
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.solvers import layers
from rlrp_torch.solvers.noise_aware import NoiseAware
from rlrp_torch.solvers.unrolled import Unrolled

_OFFSETS = ("log_tau", "log_mu", "log_c", "step_offsets")
STEP_OPTIONS = ("beta", "r", "s", "sigma", "eta", "penalties", "gamma")
_DEFAULTS = (0.42, 0.53, 0.77, 0.02)
# The step rules' numbers, in the order of their fields. Those of the sweeps follow them.
_STEPS = {
    "PPSIteration": (14, 0.035, 0.25, 1.6, 1.4, 0.7),
    "PDHGIteration": (2.5, 0.022, 0.018, 1.8, 1.4),
    "ADMMIteration": (17, 0.3, 1.6, 0.6, 0.23, 27, 0.45, 1.6, 1.4, 0.7, 13, 1.5),
}


def constants_of(iteration: Any) -> Tensor:
    """None had sweeps, bounds or measurements, so today's numbers for those do no harm."""
    constants: Tensor = iteration.constants.get_extra_state()
    steps = _STEPS[type(iteration).__name__]
    constants[: len(steps)] = constants.new_tensor(steps)
    constants[-1] = False  # None probed whether an observation is a picture.
    return constants


def give_constants(holder: Any, state: dict[str, Any], prefix: str) -> None:
    """For a layer or a stack."""
    state[f"{prefix}iteration.constants.{EXTRA_STATE}"] = constants_of(holder.iteration)


def split_into_layers(stack: Unrolled, state: dict[str, Any], prefix: str) -> None:
    if all(prefix + name in state for name in _OFFSETS[:3]):  # An implicit solver had no steps.
        state.setdefault(f"{prefix}step_offsets", torch.zeros(1, 4))
        state.setdefault(prefix + EXTRA_STATE, oldest(stack))
    for name in _OFFSETS:
        if (rows := state.pop(prefix + name, None)) is not None:
            rows = rows.expand(len(stack), *rows.shape[1:]) if len(rows) == 1 else rows
            state.update({f"{prefix}{layer}.{name}": row.clone() for layer, row in enumerate(rows)})
    give_constants(stack, state, prefix)
    state[f"{prefix}defaults.{EXTRA_STATE}"] = torch.tensor(_DEFAULTS, dtype=torch.float64)
    terms = stack.terms.state_dict(prefix=f"{prefix}terms.")
    if terms and state.keys().isdisjoint(terms):  # Terms were no modules, and so never trained.
        warn_caller("the loss and the prior were not saved, and keep their present parameters")
        state.update(terms)


def rebuild_stack(stack: Any) -> None:
    """Turn a stack that was just unpickled into a sequence of layers. A subclass keeps the rest."""
    own = {name: (stack._parameters | stack._buffers).get(name) for name in _OFFSETS}
    own = {name: tensor for name, tensor in own.items() if tensor is not None}
    rest, old, terms = dict(vars(stack)), stack.layer, stack.terms
    steps = {name: vars(old)[name] for name in STEP_OPTIONS if name in vars(old)}
    if terms.cartoon_prior is not None:
        steps["cartoon_prior"] = terms.cartoon_prior
    relative = len(rest["relative"]) == 3
    options = {n: w for n, w in rest["initial"].items() if relative or n not in rest["relative"]}
    options |= {
        n: rest[n]
        for n in ("learn", "mu_size", "clip", "shared", "checkpoint", "start")
        if n in rest
    }
    options |= {name: getattr(stack, name, None) for name in ("predictor", "predictors")}
    options |= {"loss": terms.loss, "prior": terms.prior, "colour": terms.variation}
    today = Unrolled(
        partial(getattr(layers, type(old).__name__.replace("Iteration", "Layer")), **steps),
        rest.get("layers", 1),
        **options,
        relative=relative,
        boundary=terms.boundary,
    )
    for layer in today:
        for name, tensor in own.items():
            new = getattr(layer, name)
            new.data, new.requires_grad = new.data.to(tensor), tensor.requires_grad
    state = {name: tensor.detach() for name, tensor in own.items()}
    state |= today.terms.state_dict(prefix="terms.") | {EXTRA_STATE: stack.get_extra_state()}
    today.load_state_dict(state, strict=False)
    former = (*_OFFSETS, "layer", "start", "learn", "mu_size", "clip", "_arguments")
    for kind in ("_parameters", "_buffers", "_modules"):
        vars(today)[kind].update(
            {k: v for k, v in rest[kind].items() if k not in (*former, *today._modules)}
        )
    kept = {name: value for name, value in rest.items() if name not in former}
    vars(stack).clear()
    vars(stack).update(kept | vars(today) | {"_arguments": rest["_arguments"]})
    # These hooks hold the module that they were registered on.
    stack._state_dict_hooks.clear()
    stack._load_state_dict_pre_hooks.clear()
    store_shared_modules_once(stack)
    stack.train(rest["training"])


def first_estimators(method: nn.Module) -> dict[str, Tensor]:
    """Where a file names no estimator, even for a method without parameters, it is the oldest."""
    return {
        f"{name}.{EXTRA_STATE}".lstrip("."): oldest(module)
        for name, module in method.named_modules()
        if isinstance(module, NoiseAware)
    }


def split_optimiser(
    checkpoint: dict[str, Any], method: nn.Module, groups: dict[float, Any]
) -> None:
    """Renumber a checkpoint's optimiser for today's parameters, which `groups` names by factor.

    A layer gets its row of a stack's moments. A state without rows, such as SOAP's, starts anew.
    """
    stacks = [f"{n}.".lstrip(".") for n, m in method.named_modules() if isinstance(m, Unrolled)]
    pattern = re.compile(rf"({'|'.join(map(re.escape, stacks))})(\d+)\.({'|'.join(_OFFSETS)})")
    rows = {
        name: (found[1] + found[3], int(found[2]))
        for names in groups.values()
        for name in names
        if stacks and (found := pattern.fullmatch(name))
    }
    if not rows:
        return
    # Parameters were numbered in the order of the `state_dict`, within each group.
    place = {key.removeprefix("method."): n for n, key in enumerate(checkpoint["state_dict"])}
    for optimiser in checkpoint.get("optimizer_states", [])[:1]:
        earlier = {group.get("factor"): group for group in optimiser["param_groups"]}
        if earlier.keys() != groups.keys():  # It is loaded for other settings, and not resumed.
            return
        states, count = {}, 0
        for factor, names in groups.items():
            group = earlier[factor]
            former = sorted({rows.get(name, (name,))[0] for name in names}, key=place.__getitem__)
            numbers = dict(zip(former, group["params"], strict=False))
            for position, name in enumerate(names, count):
                old, row = rows.get(name, (name, None))
                if state := _row_of(optimiser["state"].get(numbers.get(old), {}), row):
                    states[position] = state
            group["params"], count = list(range(count, count + len(names))), count + len(names)
        optimiser.update(state=states, param_groups=[earlier[factor] for factor in groups])


def _row_of(state: dict[str, Any], row: int | None) -> dict[str, Any]:
    if row is None:
        return state
    if not all(isinstance(value, Tensor) for value in state.values()):
        return {}
    return {key: (value[row] if value.dim() else value).clone() for key, value in state.items()}
