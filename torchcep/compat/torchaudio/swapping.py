"""Finding torchaudio's and torchlibrosa's layers in a model, and making sure that ours would do the same.

Classes are known by name, so that neither package need be imported.
"""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, Unpack

from torch import nn
from torch.nn.utils import parametrize

from ..._docstrings import documented
from ...ops.runtime.torch_internals import has_hooks
from .. import torchlibrosa
from .._fusing import FusingSequential, can_fuse
from .._layer import LayerOptions
from . import masks, mel, resampling, spectra

Model = TypeVar("Model", bound=nn.Module)

_MEL_PARTS = {"spectrogram": "Spectrogram", "mel_scale": "MelScale"}
# The submodules of those originals that our layers do without.
_PARTS: dict[str, dict[str, str]] = {
    "MelSpectrogram": _MEL_PARTS,
    "MFCC": {
        "amplitude_to_DB": "AmplitudeToDB",
        "MelSpectrogram": "MelSpectrogram",
        **{f"MelSpectrogram.{path}": name for path, name in _MEL_PARTS.items()},
    },
    "LFCC": {"amplitude_to_DB": "AmplitudeToDB", "Spectrogram": "Spectrogram"},
    "Resample": {},
    # That of torchlibrosa.
    "Spectrogram": {"stft": "STFT", "stft.conv_real": "Conv1d", "stft.conv_imag": "Conv1d"},
}
_DECIBELS = {"multiplier": 10.0, "amin": 1e-10, "db_multiplier": 0.0}
_FRONTENDS = mel.MelSpectrogram, mel.MFCC, mel.LFCC
# These have the originals' very attributes, buffers and parameters, so they simply take them over.
_ALIKE = (
    spectra.Spectrogram, spectra.InverseSpectrogram, spectra.MelScale, spectra.AmplitudeToDB, masks.TimeMasking,
    masks.FrequencyMasking, torchlibrosa.LogmelFilterBank,
)  # fmt: skip
_STAND_INS: dict[tuple[str, str], Any] = {
    (kind.__module__.split(".")[2], kind.__name__): kind
    for kind in (*_FRONTENDS, *_ALIKE, resampling.Resample, torchlibrosa.Spectrogram)
}


def _original_class(module: nn.Module) -> Any:
    packages = "torchaudio.transforms", "torchlibrosa."
    return next((kind for kind in type(module).__mro__ if kind.__module__.startswith(packages)), None)


def _inherits_its_call(module: nn.Module) -> bool:
    kind = _original_class(module) or type(module)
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
    if name == "Resample":
        names = ("orig_freq", "new_freq", "resampling_method", "lowpass_filter_width", "rolloff", "beta")
        return {key: getattr(old, key) for key in names}
    if name == "Spectrogram":
        # The window comes with the tables.
        return {key: getattr(old.stft, key) for key in ("n_fft", "hop_length", "center", "pad_mode")} | {
            "power": old.power
        }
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
        if (
            part is None
            or expected is None
            or (_original_class(part) or type(part)).__name__ != expected
            or not _inherits_its_call(part)
        ):
            yield f"{path} was added or replaced"
        elif has_hooks(part, if_unknown=False) or "forward" in vars(part):
            yield f"{path or 'it'} has a hook, or a forward of its own"
        elif expected == "Spectrogram" and not getattr(part, "onesided", True):
            yield f"{path}.onesided was changed"
        elif expected == "AmplitudeToDB" and _takes_decibels(old):
            yield from (f"{path}.{key} was changed" for key, value in _DECIBELS.items() if getattr(part, key) != value)
    tensors = dict(itertools.chain(old.named_parameters(), old.named_buffers()))
    if any(tensor.is_meta for tensor in tensors.values()):
        yield "it is on 'meta', with no values to take. Replace it once the model is loaded"
    yield from (f"{path} is learned" for path, tensor in tensors.items() if tensor.requires_grad)


def _taking_over(old: nn.Module, kind: Any) -> nn.Module:
    new = object.__new__(kind)
    vars(new).update(vars(old))
    return new


def _rebuilt(old: nn.Module, path: str, kind: Any, options: Mapping[str, Any]) -> nn.Module:
    tables = dict(itertools.chain(old.named_parameters(), old.named_buffers()))
    if not (changes := list(_changes(old, kind.__name__))):
        new = kind(**_arguments(old, kind.__name__), **(options if kind in _FRONTENDS else {}))
        try:
            changes = [f"{key} was added" for key in new.load_state_dict(tables, strict=False).unexpected_keys]
        except RuntimeError as error:
            changes = [str(error).partition("\t")[2].rstrip(". ")]
    if changes:
        raise ValueError(f"Cannot replace {path or 'the model'}: {'; '.join(changes)}. Nothing was replaced.")
    # The rest of the model may read what a subclass has added.
    vars(new).update({name: value for name, value in vars(old).items() if name[0] != "_" and not hasattr(new, name)})
    like = next(iter(tables.values()), None)
    return (new if like is None else new.to(like.device, like.dtype)).train(old.training)


def _why_left(module: nn.Module, kind: Any) -> str | None:
    if kind is None:
        return f"we have no stand-in for {type(module).__name__}"
    if not _inherits_its_call(module) or (kind in _ALIKE and "forward" in vars(module)):
        return f"{type(module).__name__} has a forward of its own"
    return "it is parametrized" if kind in _ALIKE and parametrize.is_parametrized(module) else None


@documented
def replace_torchaudio(model: Model, **options: Unpack[LayerOptions]) -> Model:
    """Swaps each transform that `compat.torchaudio` or `compat.torchlibrosa` has for ours, and returns the model.

    Ours take the originals' tables, whatever they hold, and checkpoints then load both ways. Within a plain
    ``Sequential``, a spectrogram and the filters and decibels after it run as one kernel. If a replacement would lose
    a hook, or a changed or learned part, it raises and swaps none. A warning names what is left as it was.

    Args:
        model: Any module. One that is itself such a transform gives its replacement.
        **options: Those of `LayerOptions`.
    """
    swaps: dict[str, nn.Module] = {}
    made: dict[nn.Module, nn.Module] = {}
    # Modules whose own forward calls their parts, which must therefore stay as they are.
    messages, closed = list[str](), list[str]()
    for path, module in model.named_modules(remove_duplicate=False):
        if (original := _original_class(module)) is None or any(path.startswith(outer) for outer in closed):
            continue
        kind = _STAND_INS.get((original.__module__.partition(".")[0], original.__name__))
        if reason := _why_left(module, kind):
            messages.append(f"left {path or 'the model'} as it was: {reason}")
        else:
            if module not in made:
                made[module] = _taking_over(module, kind) if kind in _ALIKE else _rebuilt(module, path, kind, options)
            swaps[path] = made[module]
        closed.append(path and f"{path}.")
    if options and not any(isinstance(new, _FRONTENDS) for new in swaps.values()):
        raise ValueError(
            f"{next(iter(options))} is for a MelSpectrogram, an MFCC or an LFCC, and the model has none to swap. "
            "Nothing was replaced."
        )
    for message in messages if swaps or messages else ["found no transform of torchaudio's, and changed nothing"]:
        warnings.warn(f"replace_torchaudio {message}.", UserWarning, stacklevel=2)
    if "" in swaps:
        return swaps[""]  # type: ignore[return-value]
    for path, new in swaps.items():
        model.set_submodule(path, new)
    for each in model.modules():
        if type(each) is nn.Sequential and any(itertools.starmap(can_fuse, itertools.pairwise(each))):
            each.__class__ = FusingSequential
    return model
