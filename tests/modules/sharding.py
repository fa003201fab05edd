"""Run by test_inside_models.py in two processes: the front-ends in a pickle, under DDP and FSDP."""

import copy
import sys

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

from tests.support import babble, blank, close, features_of

LENGTHS = torch.tensor([3000, 1700])


class Model(nn.Module):
    def __init__(self, frontends, output_dtype):
        super().__init__()
        self.frontends = nn.ModuleList(frontends)
        self.heads = nn.ModuleList(nn.Linear(1, 2) for _ in frontends)
        for frontend in frontends:
            frontend.output_dtype = output_dtype

    def forward(self, audio):
        features = [features_of(frontend(audio, LENGTHS)) for frontend in self.frontends]
        pairs = zip(self.heads, features, strict=True)
        return features, sum(head(each[..., None]).float().sin().mean() for head, each in pairs)


def with_ddp(model, dtype):
    if dist.get_rank():
        # Learned and fitted values must arrive from the first process.
        model = Model([blank(frontend).eval() for frontend in model.frontends], dtype)
    return nn.parallel.DistributedDataParallel(model.to(dtype))


def with_fsdp(model, dtype, each_frontend=False):
    # The audio must not be rounded, which is what output_dtype is for.
    options = {
        "mesh": init_device_mesh("cpu", (2,)),
        "mp_policy": MixedPrecisionPolicy(param_dtype=dtype, reduce_dtype=torch.float32, cast_forward_inputs=False),
    }
    for frontend in model.frontends if each_frontend else ():
        fully_shard(frontend, **options)
    return fully_shard(model, **options)


def check(wrap, dtype, **options):
    torch.manual_seed(0)
    plain = Model(torch.load(sys.argv[1], weights_only=False), dtype)
    for parameter in plain.parameters():
        # FSDP rounds every parameter to its type, so they start as values that it can hold.
        parameter.data = parameter.data.to(dtype).float()
    wrapped, audio = wrap(copy.deepcopy(plain), dtype, **options), [babble(2, 3000, seed=rank) for rank in range(2)]
    plain.to(dtype)
    for _ in range(2):
        found, loss = wrapped(audio[dist.get_rank()])
        loss.backward()
        assert all(map(torch.equal, found, plain(audio[dist.get_rank()])[0]))
    # Two steps of the mean over two processes.
    sum(plain(each)[1] for each in audio).backward()
    frontends = getattr(wrapped, "module", wrapped).frontends
    for ours, expected in zip(frontends.parameters(), plain.frontends.parameters(), strict=True):
        gradient = ours.grad.full_tensor() if hasattr(ours.grad, "full_tensor") else ours.grad
        close(gradient, expected.grad, 1e-4 if dtype is torch.float32 else 4 * torch.finfo(dtype).eps)
    if dist.get_rank() == 0:
        print(f"{wrap.__name__} in {dtype}: {len(found)} front-ends agree", flush=True)


if __name__ == "__main__":
    dist.init_process_group("gloo")
    for precision in (torch.float32, torch.bfloat16):
        check(with_ddp, precision)
        check(with_fsdp, precision)
    check(with_fsdp, torch.bfloat16, each_frontend=True)
    dist.barrier()
    dist.destroy_process_group()
