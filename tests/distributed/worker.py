"""Runs on every rank; an assertion that fails on one ends the run with its traceback."""

import datetime
import os
import sys
import time
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.distributed.fsdp import fully_shard

import torch_randkrylov as rk
from tests.support import METHODS, POLICIES, distance, ill_posed, randn
from torch_randkrylov.core.modules import tensors_of
from torch_randkrylov.distributed.collectives import collected
from torch_randkrylov.imaging.problems import add_noise, layered_earth
from torch_randkrylov.operators.geometry import seismic_rays
from torch_randkrylov.solver.engines.driver import checkpoints


def assert_same(sharded, whole, tolerance=1e-8):
    assert distance(sharded.x, whole.x) < tolerance, distance(sharded.x, whole.x)
    assert (
        torch.equal(sharded.iterations, whole.iterations)
        and sharded.stop_reason == whole.stop_reason
    )
    everyone = [torch.empty_like(sharded.lam) for _ in range(dist.get_world_size())]
    dist.all_gather(everyone, sharded.lam)
    assert all(torch.equal(lam, sharded.lam) for lam in everyone)


def answers():
    rays, truth = seismic_rays(23, 20, 41), layered_earth(23).double()
    A = rk.RayTracing(23, rays.starts, rays.ends, dtype=torch.float64)
    b, noise = add_noise(A(truth), 0.03)
    b = torch.stack([b, 0 * b, 3 * b + randn(820)])
    own, rows = (
        rk.distributed.own_rows(820),
        rk.distributed.shard_rays(23, *rays[:2], dtype=torch.float64),
    )
    for policy in POLICIES[:3]:
        for lam in (3.0, "auto", "gcv", rk.Discrepancy(3 * noise), rk.Optimal(truth)):
            options = {"lam": lam, "orthogonalize": policy}
            assert_same(rk.distributed.solve(rows, b[:, own], **options), rk.solve(A, b, **options))
    options, weights = {"prior": truth.T, "x_true": truth, "max_iter": 12}, randn(820).abs()
    seen = []
    watch = (lambda p: seen.append(p.x) or p.step == 10) if dist.get_rank() == 0 else None
    sharded = rk.distributed.solve(rows, b[0, own], weights=weights[own], callback=watch, **options)
    whole = rk.solve(A, b[0], weights=weights, callback=lambda p: p.step == 10, **options)
    assert_same(sharded, whole)
    assert distance(sharded.history.error, whole.history.error) < 1e-8
    assert watch is None or distance(seen[-1], whole.x) < 1e-8

    for options in ({"method": "rlsqr", "lam": 3.0}, {"lam": 0, "x0": truth.T, "max_iter": 9}):
        assert_same(rk.distributed.solve(rows, b[0, own], **options), rk.solve(A, b[0], **options))
    seen = []
    watch = (lambda p: seen.append(p.distortion)) if dist.get_rank() == 0 else None
    options = {"method": "rlsqr", "exact": False, "lam": 3.0, "max_iter": 9, "callback": watch}
    sharded = rk.distributed.solve(rows, b[0, own], **options)
    assert distance(sharded.residual, (A(sharded.x) - b[0]).norm()) < 1e-8
    assert all(1 < each < 2.5 for each in seen) and sharded.sketched_steps == 9

    # Zero-filled, with all the gaps on the first rank or on every one.
    for mask in ((torch.arange(820) >= 100).double(), (randn(820) > 0).double()):
        filled = mask * b[0]
        assert_same(rk.distributed.solve(rows * mask[own], filled[own]), rk.solve(A * mask, filled))

    for scanner in (
        rk.Projector.parallel_beam(9, range(0, 180, 18), 13),
        rk.Projector.cone_beam((3, 6, 6), range(0, 360, 36), (4, 9), source_distance=20),
    ):
        scan, part = randn(*scanner.out_shape), rk.distributed.shard_angles(scanner)
        sharded = rk.distributed.solve(part, scan[rk.distributed.own_rows(10)], lam=2.0)
        assert_same(sharded, rk.solve(scanner, scan, lam=2.0))

    class Own(rk.LinearOperator):
        def forward(self, x):
            return x @ matrix[uneven].T

    matrix, data, _ = ill_posed(61, 61, dtype=torch.complex128)
    edges = [0, 2, 61] if dist.get_world_size() == 2 else [0, 50, 51, 61]
    uneven = slice(*edges[dist.get_rank() :][:2])
    for method, policy in [*((m, "adaptive") for m in METHODS), ("lsqr", "none")]:
        options = {"method": method, "lam": 0.2, "orthogonalize": policy}
        sharded = rk.distributed.solve(Own(61, len(data[uneven])), data[uneven], **options)
        assert_same(sharded, rk.solve(matrix, data, **options))

    def size(operator):
        return sum(tensor.nbytes for tensor in tensors_of(operator))

    assert size(rows) <= 0.6 * size(A)


def collectives():
    matrix, b, _ = ill_posed(900, 800)
    rows, own = rk.distributed.shard_matrix(matrix), rk.distributed.own_rows(900)

    def reductions(steps, policy):
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            rk.distributed.solve(rows, b[own], lam=0.1, max_iter=steps, tol=0, orthogonalize=policy)
        return spy.call_count

    blocks = len(list(checkpoints(47))) - len(list(checkpoints(20)))
    # One reduction of each step is the adjoint's own.
    for policy, per_basis, per_block in [("sketched", 1, 1), ("none", 1, 0), ("full", 2, 0)]:
        assert (
            reductions(47, policy) - reductions(20, policy)
            == 27 * (1 + 2 * per_basis) + per_block * blocks
        )
    assert reductions(47, "adaptive") - reductions(20, "adaptive") <= 27 * 3 + blocks + 1


def training():
    def network():
        return rk.Reconstruction(
            rk.RayTracing.seismic(12, 9, 14), lam=2.0, learn_lam=True, max_iter=8
        ).double()

    size, rank = dist.get_world_size(), dist.get_rank()
    b, single, parallel = (
        randn(size, 2, 9, 14),
        network(),
        torch.nn.parallel.DistributedDataParallel(network()),
    )
    single(b).square().mean().backward()
    with mock.patch.object(dist, "_broadcast_coalesced") as broadcast:
        for _ in range(2):
            parallel.zero_grad()
            parallel(b[rank]).square().mean().backward()
    assert not broadcast.called
    assert distance(parallel.module.log_lam.grad, single.log_lam.grad) < 1e-10


def sharded_weights():
    """FSDP, and a checkpoint that is saved without the wrapper's prefix."""

    def network():
        torch.manual_seed(0)
        A, lam = rk.RayTracing.seismic(6, 9, 14), torch.tensor([2.0])
        return rk.PlugAndPlay(A, torch.nn.Linear(6, 6), 1, lam, learn_lam=True, max_iter=8)

    b, single, sharded = randn(dist.get_world_size(), 2, 9, 14).float(), network(), network()
    mesh = dist.device_mesh.init_device_mesh("cpu", (dist.get_world_size(),))
    fully_shard(sharded.denoiser, mesh=mesh), fully_shard(sharded, mesh=mesh)
    single(b).square().mean().backward()
    sharded(b[dist.get_rank()]).square().mean().backward()
    for ours, wanted in zip(sharded.parameters(), single.parameters(), strict=True):
        assert distance(ours.grad.full_tensor(), wanted.grad) < 1e-4
    resumed = torch.nn.parallel.DistributedDataParallel(network())
    set_model_state_dict(resumed, get_model_state_dict(resumed))
    assert distance(resumed(b), single(b)) < 1e-6


def disagreement():
    matrix, b, x = ill_posed(30, 20)
    rows, own = rk.distributed.shard_matrix(matrix), rk.distributed.own_rows(30)
    scale = 1 + 0.01 * (dist.get_rank() == 1)
    for name, value in [
        ("lam", torch.tensor(scale)),
        ("lam", rk.Discrepancy(scale)),
        ("prior", torch.cat([x[:-1], scale * x[-1:]])),
        ("x0", scale * x.numpy()),
        ("stop", rk.Discrepancy(0.1 * scale)),
        ("seed", 10**9 + dist.get_rank()),
    ]:
        with pytest.raises(ValueError, match=f"disagree on {name}"):
            rk.distributed.solve(rows, b[own], **{"lam": 0, name: value})
    # A default may be spelt out, and weights of 1 left out.
    options = {"weights": 1.0, "method": "lsqr"} if dist.get_rank() else {}
    assert_same(
        rk.distributed.solve(rows, b[own], lam=0.1, **options), rk.solve(matrix, b, lam=0.1)
    )


def other_groups():
    matrix, b, _ = ill_posed(30, 20)
    whole, last = rk.solve(matrix, b, lam=0.1), dist.get_world_size() - 1
    group = dist.new_group([last])
    if dist.get_rank() == last:
        assert distance(rk.distributed.solve(matrix, b, lam=0.1, group=group).x, whole.x) < 1e-8
        assert collected("own", group) == ["own"]
    else:
        with pytest.raises(ValueError, match="not in the process group"):
            rk.distributed.solve(matrix, b, group=group)
    # Like NCCL's, this group cannot carry data on the CPU.
    own, group = rk.distributed.own_rows(30), dist.new_group(backend="cuda:gloo")
    assert_same(rk.distributed.solve(matrix[own], b[own], lam=0.1, group=group), whole)


def bad_data():
    matrix, b, _ = ill_posed(30, 20)
    rows, own = rk.distributed.shard_matrix(matrix), rk.distributed.own_rows(30)
    with pytest.raises(ValueError, match="rank 0 solves for"):
        rk.distributed.solve(rows, b[own], lam=float(dist.get_rank()))

    class Offset(rk.LinearOperator):
        def forward(self, x):
            return rows(x) + (dist.get_rank() == 1)

    with pytest.raises((ValueError, rk.distributed.RankError), match="Offset is not linear"):
        rk.distributed.solve(Offset(20, rows.out_shape), b[own])
    b[-1] = torch.nan
    with pytest.raises((ValueError, rk.distributed.RankError), match="b has 1 non-finite"):
        rk.distributed.solve(rows, b[own])


def lost_rank(how):
    def leave(progress):
        if dist.get_rank() == 1 and progress.step == 5:
            time.sleep(6 * (how == "hangs"))
            os._exit(0)

    matrix, b, _ = ill_posed(30, 20)
    group = dist.new_group(timeout=datetime.timedelta(seconds=3))
    with pytest.raises(rk.distributed.RankError, match="died or did not answer"):
        rk.distributed.solve(matrix, b, callback=leave, group=group)
    print("finished", flush=True)
    os._exit(0)


if __name__ == "__main__":
    # Without a GPU, naming no backend gives Gloo too, under the name "undefined".
    backend = "gloo" if torch.cuda.is_available() else None
    dist.init_process_group(backend, timeout=datetime.timedelta(seconds=120))
    if len(sys.argv) > 1:
        lost_rank(sys.argv[1])
    for check in (
        answers,
        collectives,
        training,
        sharded_weights,
        disagreement,
        other_groups,
        bad_data,
    ):
        check()
    print("finished", flush=True)
    dist.destroy_process_group()
