"""The checker behind `make lint` notices each kind of fault that it is there for."""

import pytest

from tools.check_private_names import faults

FILES = {
    "_shared.py": "",
    "low/base.py": "class Base:\n    def __init__(self):\n        self._secret = 1\ndef _helper(): ...",
    "low/_inner.py": "value = 1",
    "low/friend.py": "from .base import _helper\nfrom . import _inner\ndef read(base): return base._secret",
    "ops/runtime/torch_internals.py": "import torch._dynamo\ntorch._C._anything()",
}


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("from .._shared import x\nclass Child:\n    def read(self): return self._secret._replace()", None),
        ("from ..low.base import _helper", "private"),
        ("from ..low._inner import value", "private"),
        ("import pkg.low._inner", "private"),
        ("def read(base): return base._secret", "base._secret"),
        ("import torch\ntorch._C.anything()", "torch._C"),
        ("from torch._dynamo import x", "private"),
        ("from torch.fx.experimental import x", "private"),
        ("import importlib\nimportlib.import_module('x')", "by string"),
        ("__import__('x')", "by string"),
    ],
)
def test_private_names_and_imports_by_string(tmp_path, code, fault):
    for name, text in {**FILES, "high/user.py": code}.items():
        (tmp_path / "pkg" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "pkg" / name).write_text(text)
    found = list(faults(tmp_path / "pkg"))
    assert len(found) == (fault is not None) and all("user.py" in line and fault in line for line in found)
