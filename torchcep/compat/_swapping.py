"""Finding torchaudio's transforms in a model, and making sure that ours would do the same.

Classes are known by name, so that torchaudio need not be imported.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import nn

from ..ops.runtime.torch_internals import has_hooks
from ._layer import differs

Model = TypeVar("Model", bound=nn.Module)

_MEL_PARTS = {"spectrogram": "Spectrogram", "mel_scale": "MelScale"}
_PARTS = {
    "MelSpectrogram": _MEL_PARTS,
    "MFCC": {
        "amplitude_to_DB": "AmplitudeToDB",
        "MelSpectrogram": "MelSpectrogram",
        **{f"MelSpectrogram.{path}": name for path, name in _MEL_PARTS.items()},
    },
    "LFCC": {"amplitude_to_DB": "AmplitudeToDB", "Spectrogram": "Spectrogram"},
}
_DECIBELS = {"multiplier": 10.0, "amin": 1e-10, "db_multiplier": 0.0}
# torchaudio works out its filters in float32, which is good to about 2e-5 of their peak.
_TABLE_TOLERANCE = 2e-4


def _torchaudio_class(module: nn.Module) -> Any:
    return next((kind for kind in type(module).__mro__ if kind.__module__.startswith("torchaudio.")), None)


def _name_in_torchaudio(module: nn.Module) -> str | None:
    return getattr(_torchaudio_class(module), "__name__", None)


def _inherits_its_call(module: nn.Module) -> bool:
    kind = _torchaudio_class(module)
    return type(module).forward is kind.forward and type(module).__call__ is kind.__call__


def _spectrogram_options(spectrogram: Any) -> dict[str, Any]:
    names = ("n_fft", "win_length", "hop_length", "pad", "power", "normalized", "center", "pad_mode")
    return {"window_fn": spectrogram.window, **{name: getattr(spectrogram, name) for name in names}}


def _mel_options(mel: Any) -> dict[str, Any]:
    names = ("f_min", "f_max", "n_mels", "norm", "mel_scale")
    options = {**_spectrogram_options(mel.spectrogram), **{name: getattr(mel.mel_scale, name) for name in names}}
    # MelScale fills in the default, and the transform itself keeps None.
    return {**options, "f_max": None} if mel.f_max is None and options["f_max"] == mel.sample_rate // 2 else options


def _arguments(old: Any, name: str) -> dict[str, Any]:
    if name == "MelSpectrogram":
        return {"sample_rate": old.sample_rate, **_mel_options(old)}
    own = ("n_mfcc", "log_mels") if name == "MFCC" else ("n_filter", "f_min", "f_max", "n_lfcc", "log_lf")
    inner = (
        {"melkwargs": _mel_options(old.MelSpectrogram)}
        if name == "MFCC"
        else {"speckwargs": _spectrogram_options(old.Spectrogram)}
    )
    named = {key: getattr(old, key) for key in ("sample_rate", "dct_type", "norm", *own)}
    return {**named, **inner, "top_db": old.amplitude_to_DB.top_db}


def _takes_decibels(old: Any) -> bool:
    return hasattr(old, "amplitude_to_DB") and not getattr(old, "log_mels", getattr(old, "log_lf", False))


def _changes(old: Any, name: str) -> Iterator[str]:
    """What the user has done to the transform that its replacement would not do."""
    parts = dict(old.named_modules(remove_duplicate=False))
    for path in sorted(parts.keys() | _PARTS[name].keys()):
        part, expected = parts.get(path), {"": name, **_PARTS[name]}.get(path)
        if part is None or expected is None or _name_in_torchaudio(part) != expected or not _inherits_its_call(part):
            yield f"{path} was added or replaced"
        elif has_hooks(part, if_unknown=False) or "forward" in vars(part):
            yield f"{path or 'it'} has a hook, or a forward of its own"
        elif expected == "Spectrogram" and not part.onesided:
            yield f"{path}.onesided was changed"
        elif expected == "AmplitudeToDB" and _takes_decibels(old):
            yield from (f"{path}.{key} was changed" for key, value in _DECIBELS.items() if getattr(part, key) != value)
    if any(buffer.is_meta for buffer in old.buffers()):
        yield "it is on 'meta', with no values to check. Replace it once the model is loaded"
    tensors = [*old.named_parameters(), *(pair for pair in old.named_buffers() if pair[1].requires_grad)]
    yield from (f"{path} is learned" for path, _ in tensors)


def _changed_tables(old: nn.Module, new: Any) -> Iterator[str]:
    ours = new._their_tables()
    for path, theirs in old.named_buffers():
        if path not in ours or differs(ours[path], theirs, max(_TABLE_TOLERANCE, torch.finfo(theirs.dtype).eps)):
            yield f"{path} was added or changed"


def _replacement(old: nn.Module, path: str, kind: Any) -> nn.Module:
    changes = list(_changes(old, kind.__name__))
    if not changes:
        new = kind(**_arguments(old, kind.__name__))
        changes = list(_changed_tables(old, new))
    if changes:
        raise ValueError(f"Cannot replace {path or 'the model'}: {'; '.join(changes)}. Nothing was replaced.")
    # The rest of the model may read what a subclass has added.
    vars(new).update({name: value for name, value in vars(old).items() if name[0] != "_" and not hasattr(new, name)})
    new._saves_their_tables = True
    like = next(old.buffers())
    return new.to(like.device, like.dtype).train(old.training)


def _why_left(module: nn.Module, name: str) -> str | None:
    """Why a module of torchaudio's is not swapped, where someone might expect it to be."""
    if name == "MelScale":
        return "it stands apart from its Spectrogram. Use one MelSpectrogram for both"
    if not _inherits_its_call(module):
        return f"{type(module).__name__} has a forward of its own"
    return None


def swap_transforms(model: Model, ours: Mapping[str, Any]) -> Model:
    swaps: dict[str, nn.Module] = {}
    made: dict[nn.Module, nn.Module] = {}
    left: dict[str, str] = {}
    # Modules whose own forward calls their parts, which must therefore stay as they are.
    closed: list[str] = []
    for path, module in model.named_modules(remove_duplicate=False):
        name = _name_in_torchaudio(module)
        if name not in (*ours, "MelScale") or any(path.startswith(f"{outer}.") or not outer for outer in closed):
            continue
        assert name is not None
        if reason := _why_left(module, name):
            left[path or "the model"] = reason
        else:
            swaps[path] = made[module] = made.get(module) or _replacement(module, path, ours[name])
        closed.append(path)
    _warn(left, bool(swaps))
    if "" in swaps:
        return swaps[""]  # type: ignore[return-value]
    for path, new in swaps.items():
        model.set_submodule(path, new)
    return model


def _warn(left: Mapping[str, str], swapped_any: bool) -> None:
    messages = [f"replace_torchaudio left {path} as it was: {reason}." for path, reason in left.items()]
    if not swapped_any and not left:
        messages.append(
            "replace_torchaudio found no MelSpectrogram, MFCC or LFCC of torchaudio's, and changed nothing."
        )
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=4)
