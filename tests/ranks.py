"""Run a function on two gloo processes on loopback."""

import os
import sys
from datetime import timedelta

import torch
import torch.distributed as dist
import torch.multiprocessing


def _start(rank, function, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    options = {"rank": rank, "world_size": 2, "timeout": timedelta(seconds=180)}
    dist.init_process_group("gloo", init_method=(folder / "store").as_uri(), **options)
    function(rank, folder)
    dist.barrier()
    dist.destroy_process_group()


def on_two_ranks(function, folder):
    torch.multiprocessing.spawn(_start, (function, folder), nprocs=2)


def assert_same_on_both(tensor):
    both = [torch.empty_like(tensor) for _ in range(2)]
    dist.all_gather(both, tensor.contiguous())
    assert torch.equal(*both)
