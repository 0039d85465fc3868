"""Learn λ for seismic tomography under DistributedDataParallel.

torchrun --nproc-per-node 2 -m examples.train_distributed
"""

import os

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torch_randkrylov as rk

from .photographs import Patches, options


def main() -> None:
    args = options(__doc__).parse_args()
    on_gpu = torch.cuda.is_available()
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if on_gpu else torch.device("cpu")
    dist.init_process_group("nccl" if on_gpu else "gloo")
    torch.manual_seed(dist.get_rank())
    size = 24 if args.quick else 64
    A, patches = rk.RayTracing.seismic(size, size, 2 * size).to(device), Patches(size)
    layer = rk.Reconstruction(A, lam=0.5, learn_lam=True).to(device)
    # Each rank has built the matrix itself, and it is never sent; only λ's gradient travels.
    model = DistributedDataParallel(layer)
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    for step in range(11 if args.quick else 101):
        x = patches.batch(4)[:, 0].to(device)
        b = A(x) + torch.randn(len(x), *A.out_shape, device=device)
        loss = (model(b, prior=0.5) - x).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if dist.get_rank() == 0 and step % 10 == 0:
            print(f"step {step}: loss {loss:.4f}, λ {layer.lam:.3f}", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
