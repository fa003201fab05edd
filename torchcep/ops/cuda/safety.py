"""The safety net: each configuration is checked against the reference, once per device, before it is trusted."""

import importlib.util
import os
from types import ModuleType

import torch
from torch import Tensor

from .. import reference
from ..settings import KERNEL_GRADIENTS, ROOT, Operands, Settings

_TOLERANCE = 1e-3
_verdicts: dict[tuple[object, ...], str | None] = {}


def launcher() -> ModuleType:
    """Imported late, because Triton is heavy and may be absent."""
    from . import launch

    return launch


def unavailable(device: torch.device) -> str | None:
    interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not interpreted:
        return f"the Triton kernels need a CUDA device (or TRITON_INTERPRET=1), and the input is on {device}"
    return None if importlib.util.find_spec("triton") else "Triton is not installed"


def why_unusable(device: torch.device, settings: Settings, n_bands: int, n_features: int) -> str | None:
    """Why the kernels cannot serve this configuration, or None. `n_features` is 0 where there is no matrix."""
    # A stream moves its framing at every call; the kernels are the same.
    key = (device, settings._replace(left_padding=0, count_offset=0), n_bands, n_features)
    if key not in _verdicts:
        if reason := unavailable(device):
            return reason
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return "the Triton kernels cannot be checked during graph capture; call the layer once before it"
        try:
            with torch.inference_mode(False), torch.enable_grad():
                _verdicts[key] = _disagreement(device, settings, n_bands, n_features)
        except Exception as error:  # Triton's compiler and the driver raise many kinds.
            _verdicts[key] = f"the Triton kernels failed on {device} ({type(error).__name__}: {error})"
    return _verdicts[key]


def _probe(settings: Settings, n_bands: int, n_features: int) -> tuple[Operands, Tensor]:
    # A generator of its own leaves the user's random sequence alone.
    generator = torch.Generator().manual_seed(0)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")

    samples = settings.win_length + 2 * settings.hop_length
    first = (uniform(n_bands) * settings.n_bins).long()
    operands = Operands(
        waveform=uniform(2, samples) - 0.5,
        lengths=torch.tensor([samples, samples - settings.hop_length], device="cpu"),
        window=uniform(settings.win_length) + 0.5,
        weights=uniform(n_bands, settings.n_bins) + 0.5,
        spans=torch.stack([first - 4, first + 5], 1).clamp(0, settings.n_bins),
        exponents=uniform(n_bands) / 2 + 0.01 if settings.compression >= ROOT else None,
        matrix=uniform(n_features, n_bands) if n_features else None,
    )
    return operands, uniform(*operands.output_shape(settings))


def _disagreement(device: torch.device, settings: Settings, n_bands: int, n_features: int) -> str | None:
    settings = settings._replace(left_padding=settings.win_length // 2, count_offset=settings.hop_length)
    operands, grad = _probe(settings, n_bands, n_features)
    wanted = [tensor is not None for tensor in operands.differentiable()]
    moved = operands.map(lambda tensor: tensor.to(device))
    gradients = launcher().backward(moved, settings, grad.to(device), wanted)
    found = {"features": launcher().forward(moved, settings), **dict(zip(KERNEL_GRADIENTS, gradients, strict=True))}
    exact = operands.map(lambda tensor: tensor.double().requires_grad_() if tensor.is_floating_point() else tensor)
    names = [name for name in KERNEL_GRADIENTS if getattr(exact, name) is not None]
    expected = {
        "features": reference.fused(exact, settings),
        **reference.gradients(exact, settings, grad.double(), names),
    }
    for name, truth in expected.items():
        if not (found[name].cpu() - truth).abs().max() <= _TOLERANCE * truth.abs().max():
            where = "features" if name == "features" else f"{name} gradient"
            return f"the Triton kernels disagree with the reference on {device}, in the {where}"
    return None
