"""Each respelled call gives what torch's own does."""

import pytest
import torch

from torchcep.ops.runtime.plain_operators import plain_operators

CALLS = {
    "mT": lambda x, n: x.mT,
    "where": lambda x, n: torch.where(x > 0, x, 0) + torch.where(n > 0, 1.5, n) + torch.where(x > 1, 2, 3),
    "where, of one argument": lambda x, n: torch.where(n > 0)[1],
    "remainder": lambda x, n: x % 1.5 + n.abs() % 3,
    "quotient": lambda x, n: n // 3 + x // 2,
    "flags and bits": lambda x, n: ((x > 0) & (n > 0) | (x < -2)) + (n & 5 | 2),
    "clamps of floats": lambda x, n: x.clamp(-1, 2) + x.clamp_min(0) + x.clamp_max(0.5) + x.clamp(max=1),
    "clamps of whole numbers": lambda x, n: n.clamp(-1, 2) + n.clamp_max(n.flip(1)) + n.abs().byte().clamp_max(3),
    "a whole number clamped by a float": lambda x, n: n.clamp_min(0.5),
    "unflatten": lambda x, n: x.unflatten(-1, (-1, 2)) + x.unflatten(1, (3, 2)),
    "narrow": lambda x, n: x.narrow(-1, 1, 3) + x.narrow(1, -3, 3),
    "expm1": lambda x, n: torch.expm1(1e-9 * x) * 1e9 + torch.expm1(x),
    "add": lambda x, n: torch.add(x, n, alpha=3) + torch.add(x, 1),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_trace_of_the_plain_spelling(call):
    def plainly(*inputs):
        with plain_operators():
            return call(*inputs)

    example, other = ((3 * torch.randn(rows, 6), torch.randint(-9, 9, (rows, 6))) for rows in (2, 5))
    torch.testing.assert_close(torch.jit.trace(plainly, example)(*other), call(*other))
