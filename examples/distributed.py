"""Train under one budget for all layers, on several processes.

torchrun --standalone --nproc-per-node 2 examples/distributed.py [--fsdp]
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard

from torchsparse_l0 import DECOptimizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--fsdp", action="store_true", help="shard the weights instead of copying them")
options = parser.parse_args()

on_gpu = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpu else "cpu")
dist.init_process_group("nccl" if on_gpu else "gloo")

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(32, 64), nn.Tanh(), nn.Linear(64, 1)).to(device)
if options.fsdp:
    fully_shard(model, mesh=dist.init_device_mesh(device.type, (dist.get_world_size(),)))
else:
    model = nn.parallel.DistributedDataParallel(model)
weights = [p for p in model.parameters() if p.dim() == 2]
biases = [p for p in model.parameters() if p.dim() == 1]
opt = DECOptimizer([{"params": weights, "s": 100, "scope": "global"}, {"params": biases}])

torch.manual_seed(1 + dist.get_rank())
for _ in range(options.steps):
    X = torch.randn(64, 32, device=device)
    opt.zero_grad()
    loss = (model(X)[:, 0] - X[:, 0] * X[:, 1] - X[:, 2]).square().mean()
    loss.backward()
    opt.step()

nonzeros = sum(int((w.full_tensor() if options.fsdp else w).count_nonzero()) for w in weights)
if dist.get_rank() == 0:
    print(f"{nonzeros} nonzero weights; loss {loss.item():.3f}")
dist.destroy_process_group()
