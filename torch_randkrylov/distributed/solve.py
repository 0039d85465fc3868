"""``solve`` on an operator whose rows are spread over the ranks."""

import dataclasses
from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.checks import leading_shape
from ..core.tensors import Array, as_tensor, cast_like
from ..krylov.methods import method_named
from ..objective.problem import prepare_problem, without_masks
from ..operators.adapters import operator_for_data
from ..operators.base import OperatorLike
from ..solver.engines.observer import Callback, Progress, asks_to_stop
from ..solver.keywords import ShardedOptions
from ..solver.options import Options, as_rule
from ..solver.result import Result
from ..solver.solve import solve as solve_whole
from .agreement import agree
from .collectives import Group, all_or_none, group_for, message_device, reduced
from .sharding import ShardedOperator


def solve(
    A: OperatorLike,
    b: Array,
    *,
    group: Group = None,
    callback: Callback | None = None,
    **given: Unpack[ShardedOptions],
) -> Result:
    """Minimize Σᵣ ‖Aᵣx − bᵣ‖² + λ²‖x − prior‖², where rank r passes its own Aᵣ and bᵣ.

    Each rank stores only its slices of the two bases.

    Args:
        A, b: any operator from the whole image to this rank's data, and that data.
        callback: as in ``rk.solve``. Any rank may pass one.
        **given: the options of ``rk.solve``, alike on all ranks: ``prior``, ``x0`` and ``x_true``
            are whole images, and a noise norm is that of all the data. ``weights`` are this rank's.
        group: the process group; by default all ranks.

    Returns:
        The same ``Result``, with the whole image, on every rank.

    >>> import torch.distributed as dist
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> solve(torch.eye(2), torch.tensor([2.0, 4.0]), lam=1.0).x
    tensor([1., 2.])
    >>> dist.destroy_process_group()
    """
    options = dict[str, Any](given)
    device = b.device if isinstance(b, Tensor) else torch.device("cpu")
    group = group_for(group, device)
    with all_or_none(group, device):
        b, options["weights"] = without_masks(b, options.get("weights"))
        rows, checked = operator_for_data(A, b), Options.among(options)
        has_adjoint = method_named(checked.method).needs_adjoint
        parts = options.get("prior"), options["weights"]
        problem = prepare_problem(rows, b, *parts, has_adjoint=has_adjoint, check=checked.check)
        if problem.entries_per_value > 1:
            raise NotImplementedError(
                "a sharded solve takes no real image with complex data; let the operator return "
                "torch.view_as_real of its data, and pass b so too"
            )
        if checked.check:
            problem.check_once(problem.operator, has_adjoint)
        if torch.is_grad_enabled() and (
            problem.b.requires_grad or any(p.requires_grad for p in rows.parameters())
        ):
            raise NotImplementedError(
                "a sharded solve has no gradient; use torch.no_grad(), or train with "
                "Reconstruction under DistributedDataParallel"
            )
    lengths, any_callback, any_weights = agree(rows, b, options, callback is not None, group)
    if any_weights and options["weights"] is None:
        # Weights bring collectives of their own, in which every rank has to take part.
        options["weights"] = 1.0
    sharded = ShardedOperator(rows, lengths, group)

    def own_slice(image: Any, name: str) -> Any:
        if image is None or (tensor := as_tensor(image, name)).ndim == 0:
            return image
        leading_shape(tensor, rows.in_shape, name, "the operator's in_shape")
        own = tensor.flatten(-len(rows.in_shape))[..., sharded.domain.own]
        return cast_like(own, problem.b.dtype).to(b.device)

    def whole(x: Tensor) -> Tensor:
        return sharded.domain.whole(x).unflatten(-1, rows.in_shape)

    def shared_callback(progress: Progress) -> bool:
        # Gathering and stopping are collective, so every rank takes part.
        x = whole(progress.x)
        seen = Progress(
            progress.step, progress.max_iter, lambda k: x if k == "x" else getattr(progress, k)
        )
        stops = callback is not None and asks_to_stop(callback(seen))
        return bool(
            reduced(torch.tensor([int(stops)], device=message_device(group, b.device)), group)
        )

    for name in ("prior", "x_true", "x0"):
        options[name] = own_slice(options.get(name), name)
    options["lam"] = as_rule(options.get("lam", "auto")).with_images(own_slice)
    with torch.no_grad():
        result = solve_whole(
            sharded, b, callback=shared_callback if any_callback else None, **options
        )
        result = dataclasses.replace(result, x=whole(result.x))
    if callback and hasattr(callback, "finish"):
        callback.finish(result)
    return result
