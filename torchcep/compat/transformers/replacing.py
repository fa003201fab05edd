"""A true feature extractor whose features come from a layer, and its saved form."""

import copy
import functools
import inspect
import json
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar, Unpack

import numpy as np
import torch
from torch import Tensor

from ..._docstrings import documented
from ...core.recipes import build, describe
from ...core.storage import checked_contents
from ...modules.earlier_defaults import defaults_of
from ...modules.snapshots import in_eval_mode
from ...stages.kinds import TrainingStage
from .._layer import LayerOptions
from .extractor import Extractor
from .layers import HOLDERS, extractor_in, from_extractor
from .saving import FORMAT_VERSION, HOW_TO_LOAD, KEY, SUBMODULE, load_state

Holder = TypeVar("Holder")

_SAVED_TYPE = "TorchcepFeatureExtractor"
# An extractor sets each saved key as an attribute. This one cannot be set, so a stock class logs its value and raises.
_TRIPWIRE = "__weakref__"
# Options of every extractor's call that do not shape the features.
_USUAL_OPTIONS = ("sampling_rate", "return_tensors", "return_attention_mask", "device")


class OnOurKernels:
    """Comes before a stock extractor's class. The instance has that extractor's attributes, and a `layer`."""

    stock_class: ClassVar[Any]
    # The layer; or, for an attached one, its model's submodules.
    source: Any

    @property
    def layer(self) -> Extractor:
        return active_layer(self.source[SUBMODULE]) if self._is_attached else self.source

    @property
    def _is_attached(self) -> bool:
        return isinstance(self.source, dict)

    @property
    def model_input_names(self) -> list[str]:
        """``Trainer`` groups rows by the length of the first, and the rows of an attached model hold audio."""
        return list(dict.fromkeys(["input_values"] * self._is_attached + list(self.stock().model_input_names)))

    def pad(self, *arguments: Any, **named: Any) -> Any:
        return self.stock().pad(*arguments, **named)

    def __setattr__(self, name: str, value: Any) -> None:
        """The layer was built from the settings, so one that would change its features is refused."""
        if not name.startswith("_"):
            vars(changed := self.stock())[name] = value
            try:
                is_same = _recipe(from_extractor(changed)) == _recipe(from_extractor(self.stock()))
            except ValueError:
                is_same = False
            if not is_same:
                raise AttributeError(
                    f"{name} is fixed once the extractor has a layer. Set it on the stock extractor first."
                )
        vars(self)[name] = value

    def __call__(self, *arguments: Any, **given: Any) -> Any:
        from transformers import BatchFeature

        signature = inspect.signature(self.stock_class.__call__)
        call = signature.bind(self, *arguments, **given)
        call.apply_defaults()
        _, (_, speech), *rest = call.arguments.items()
        options = {name: value for name, value in rest if signature.parameters[name].default is not signature.empty}
        if (rate := options.get("sampling_rate")) not in (None, self.layer.sample_rate):
            raise ValueError(
                f"The audio is at {rate} Hz, and the extractor at {self.layer.sample_rate} Hz. Resample it."
            )
        waveforms, lengths = padded_batch(speech)
        foreign = [
            f"{name}={value!r}"
            for name, value in options.items()
            if not (
                name in _USUAL_OPTIONS or value == signature.parameters[name].default or self.layer._honors(name, value)
            )
        ]
        if foreign or self.layer._needs_stock_call(lengths, options):
            if not self.gives_stock_features():
                cause = ", ".join(foreign) or "these clips' lengths, with these options"
                raise ValueError(f"Only the stock extractor takes {cause}, and its features are not this layer's.")
            return self.stock()(*arguments, **given)
        # An attached layer is in its model's mode, but only the model's own calls may augment.
        layer = in_eval_mode(self.layer) if self._is_attached else self.layer
        with torch.no_grad():
            inputs: dict[str, Any] = layer._model_inputs(self, waveforms.to(layer.window.device), lengths, options)
        for name, value in inputs.items():
            if isinstance(value, Tensor):
                value = (value.float() if value.is_floating_point() else value).cpu()
                inputs[name] = value if layer._gives_tensors else value.numpy()
        return BatchFeature(inputs, tensor_type=options.get("return_tensors"))

    def stock(self) -> Any:
        twin = object.__new__(self.stock_class)
        vars(twin).update({name: value for name, value in vars(self).items() if name != "source"})
        return twin

    def gives_stock_features(self) -> bool:
        """Whether the layer adds nothing but augmentation."""
        return not self.layer.state_dict() and _recipe(self.layer) == _recipe(from_extractor(self.stock()))

    def has_recipe_of(self, saved: Mapping[str, Any]) -> bool:
        return _recipe(self.layer) == _recipe(restored(saved).layer)

    def saved_form(self) -> dict[str, Any]:
        # A sharded layer cannot run in one process alone.
        if all(type(each) is torch.nn.Parameter and each.numel() for each in self.layer.parameters()):
            checked_contents(self.layer)
        kind = next(each for each in self.stock_class.__mro__ if each.__module__.startswith("transformers."))
        return {
            "format_version": FORMAT_VERSION,
            "extractor": describe(self.stock().to_dict()) | {"feature_extractor_type": kind.__name__},
            "recipe": describe(self.layer),
            "state": describe(self.layer.state_dict()),
        }

    def to_dict(self) -> dict[str, Any]:
        """Where the features are the stock ones, so is the saved form. Otherwise no stock class can load it."""
        if self.gives_stock_features():
            return self.stock().to_dict()
        warning = f"This extractor has features of its own; {HOW_TO_LOAD}."
        return {"feature_extractor_type": _SAVED_TYPE, _TRIPWIRE: warning, KEY: self.saved_form()}

    def save_pretrained(self, *arguments: Any, **named: Any) -> Any:
        # An edited table or a hook is refused, even where the recipe is the stock one.
        self.saved_form()
        return self.stock_class.save_pretrained(self, *arguments, **named)

    def __repr__(self) -> str:
        return f"{self.stock()!r}on torchcep's {self.layer!r}"

    @classmethod
    def from_dict(cls, feature_extractor_dict: dict[str, Any], **options: Any) -> Any:
        if KEY in feature_extractor_dict:
            extractor = restored(feature_extractor_dict[KEY])
            return (extractor, options) if options.pop("return_unused_kwargs", False) else extractor
        found = cls.stock_class.from_dict(feature_extractor_dict, **options)
        return (replace_extractor(found[0]), found[1]) if isinstance(found, tuple) else replace_extractor(found)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its class is made at run time, and has no name to be found by."""
        return with_layer, (self.stock(), {SUBMODULE: self.layer} if self._is_attached else self.layer)


def active_layer(frontend: Any) -> Extractor:
    """A model's layer; or, in PEFT's wrapper, the active adapter's copy."""
    if isinstance(frontend, Extractor):
        return frontend
    active = [name for name in frontend.active_adapters if name in frontend.modules_to_save]
    return frontend.modules_to_save[active[0]] if active and not frontend.disable_adapters else frontend.original_module


def _recipe(layer: Extractor) -> str:
    """All that shapes its features in eval mode."""
    arguments = layer.arguments()
    stages = [stage for stage in arguments.get("stages", ()) if not isinstance(stage, TrainingStage)]
    return json.dumps(describe(arguments | {"stages": stages, "degrade": None}), sort_keys=True)


def padded_batch(speech: Any) -> tuple[Tensor, Tensor]:
    """From one clip, a list of clips or a 2-D array. As in transformers, whole numbers are not scaled."""
    is_batch = getattr(speech, "ndim", 1) > 1 or (len(speech) > 0 and np.ndim(speech[0]) > 0)
    clips = [
        clip.detach().float() if isinstance(clip, Tensor) else torch.from_numpy(np.array(clip, np.float32, order="C"))
        for clip in (speech if is_batch else [speech])
    ]
    clips = [clip[0] if clip.shape[:-1] == (1,) else clip for clip in clips]
    if wrong := [tuple(clip.shape) for clip in clips if clip.ndim != 1]:
        raise ValueError(f"Each clip must be one channel, (samples,), but one has shape {wrong[0]}.")
    return torch.nn.utils.rnn.pad_sequence(clips, batch_first=True), torch.tensor([len(clip) for clip in clips])


@functools.cache
def let_auto_classes_load() -> None:
    from transformers import AutoFeatureExtractor, FeatureExtractionMixin, PretrainedConfig

    loader = type(_SAVED_TYPE, (OnOurKernels, FeatureExtractionMixin), {})
    # Extractors are registered by a config, but are then found by their name.
    AutoFeatureExtractor.register(type("TorchcepConfig", (PretrainedConfig,), {}), loader, exist_ok=True)


@functools.cache
def _class_for(stock_class: type) -> type:
    let_auto_classes_load()
    return type(stock_class.__name__, (OnOurKernels, stock_class), {"stock_class": stock_class})


def stock_of(extractor: Any) -> Any:
    """A copy, with no layer."""
    return copy.deepcopy(extractor.stock() if isinstance(extractor, OnOurKernels) else extractor)


def with_layer(extractor: Any, source: Any, is_attached: bool = False) -> Any:
    """A new extractor. The given one stays as it is. Only pickles of release 0.3 pass `is_attached`."""
    stock = stock_of(extractor)
    ours: Any = object.__new__(_class_for(stock.__class__))
    vars(ours).update(vars(stock), source={SUBMODULE: source} if is_attached else source)
    return ours


def restored(saved: Any, state: Mapping[str, Any] | None = None) -> Any:
    """With this `state`, or else with the saved one, or else at its starting values."""
    import transformers

    if not isinstance(saved, Mapping) or not {"format_version", "extractor", "recipe"} <= saved.keys():
        raise ValueError(f"The saved front-end, under the key {KEY!r}, is damaged.")
    if saved["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError("This front-end was saved by a newer torchcep. Upgrade to open it.")
    settings = dict(saved["extractor"])
    stock_class = getattr(transformers, settings.pop("feature_extractor_type"))
    with torch.device("cpu"), defaults_of("0.3" if saved["format_version"] == 1 else None):
        layer = build(saved["recipe"])
    if not (isinstance(layer, Extractor) and issubclass(stock_class, transformers.FeatureExtractionMixin)):
        raise ValueError(f"The saved front-end, under the key {KEY!r}, is no feature extractor.")
    if (state := saved.get("state") if state is None else state) is not None:
        load_state(layer, state)
    return with_layer(stock_class.from_dict(settings), layer.eval())


def give_extractor(holder: Any, extractor: Any) -> None:
    """Also to the processor within a pipeline. An extractor holds none, and stays as it is."""
    for each in (holder, getattr(holder, "processor", None)):
        for name in HOLDERS:
            if getattr(each, name, None) is not None:
                setattr(each, name, extractor)


@documented
def replace_extractor(x: Holder, **options: Unpack[LayerOptions]) -> Holder:
    """Puts a feature extractor on our kernels into a processor or a pipeline, and returns that.

    The new extractor is of the old one's class, and takes the same calls. It pickles, and saves with
    ``save_pretrained``. Its ``layer`` is that of `from_extractor`, in eval mode; ``layer.train()`` turns on `degrade`.
    If the options change the features, what is saved needs `load`.

    Args:
        x: A processor or a pipeline, which is changed; or an extractor, for which a new one is returned.
        **options: Those of `LayerOptions`.
    """
    extractor = extractor_in(x)
    if options or not isinstance(extractor, OnOurKernels):
        if isinstance(extractor, OnOurKernels) and not extractor.gives_stock_features():
            raise ValueError("This extractor has features of its own already, which new options would lose.")
        extractor = with_layer(extractor, from_extractor(extractor, **options).eval())
    give_extractor(x, extractor)
    return extractor if extractor_in(x) is x else x
