"""Process groups and GPU counts that this machine may not have, through stand-ins."""

import pytest
import torch
import torch.distributed as dist

from torch_randkrylov.cli.devices import chosen_device
from torch_randkrylov.distributed import RankError, collectives

SECOND = torch.device("cuda", 1)


@pytest.mark.parametrize(
    "config, data, wanted",
    [
        ("cpu:gloo", torch.device("cpu"), "cpu"),
        ("cpu:gloo,cuda:nccl", SECOND, "cpu"),
        ("cuda:nccl", SECOND, "cuda:1"),
        ("cuda:nccl", None, "cuda"),
        ("xpu:xccl", torch.device("xpu", 2), "xpu:2"),
    ],
)
def test_messages_go_where_the_group_can_carry_them(config, data, wanted, monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: config)
    assert str(collectives.message_device(None, data)) == wanted


@pytest.mark.parametrize(
    "error, is_lost",
    [
        (RuntimeError("[pair.cc:547] Connection closed by peer [127.0.0.1]:1"), True),
        (RuntimeError("[unbound_buffer.cc:78] Timed out waiting 3000ms for recv"), True),
        (dist.DistNetworkError("failed to recv"), True),
        (torch.OutOfMemoryError("CUDA out of memory"), False),
        (RuntimeError("No backend type associated with device type cpu"), False),
    ],
)
def test_only_a_lost_rank_is_told_as_one(error, is_lost, monkeypatch):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(dist, "all_reduce", fail)
    with pytest.raises(RuntimeError) as caught:
        collectives.reduced(torch.ones(2), None)
    assert isinstance(caught.value, RankError) if is_lost else caught.value is error


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_more_ranks_than_gpus_is_refused_on_every_rank(rank, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setenv("LOCAL_RANK", str(rank)), monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    assert chosen_device("auto") == torch.device("cuda", rank)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for name in ("auto", "cuda"):
        with pytest.raises(ValueError, match="3 ranks.*2 GPU.*--device cpu"):
            chosen_device(name)
    assert chosen_device("cpu").type == "cpu"


def test_a_rank_that_sees_its_own_gpu_alone(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for name, value in {"LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 4, "CUDA_VISIBLE_DEVICES": 2}.items():
        monkeypatch.setenv(name, str(value))
    assert chosen_device("auto") == torch.device("cuda", 0)
