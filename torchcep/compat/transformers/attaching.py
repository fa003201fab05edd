"""A front-end inside a model of transformers, so that it trains, generates and is saved with that model.

The layer is the submodule ``frontend``, and is looked up at each call. Its values live in the model's weights, and its
recipe in the config. The model's class is extended, and not hooked: PEFT calls ``forward`` directly, and ``Trainer``
keeps only the columns that its signature names.
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, TypeVar, Unpack

import torch
from torch import Tensor, nn

from ..._docstrings import documented
from ...modules.snapshots import in_eval_mode
from .._layer import LayerOptions
from .layers import extractor_in, from_extractor
from .replacing import OnOurKernels, active_layer, give_extractor, restored, stock_of, with_layer
from .saving import (
    HOW_TO_LOAD,
    KEY,
    SUBMODULE,
    edit_json,
    load_state,
    pop_adapter_mark,
    state_in_weights,
    where_to_look,
)
from .whisper import Whisper

Model = TypeVar("Model", bound=nn.Module)

_IGNORED_WEIGHTS = "_keys_to_ignore_on_load_unexpected"
_ADDED_ARGUMENTS = ("input_values", "attention_mask", "sampling_rate")
# A config's key for the name of its weights. Any stock loader refuses one that is no file's name, and shows it.
WEIGHTS_KEY = "transformers_weights"


class WithFrontEnd:
    """Comes before a model's class."""

    stock_class: ClassVar[Any]
    _stock_extractor: Any

    @property
    def frontend_extractor(self: Any) -> Any:
        return with_layer(self._stock_extractor, self._modules)

    def _with_features(
        self: Any, arguments: tuple[Any, ...], named: dict[str, Any], is_generating: bool
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The same call, with features in place of audio. A call that has features already stays as it is."""
        named, layer = dict(named), active_layer(self._modules[SUBMODULE])
        check_rate(named.pop("sampling_rate", None), layer.sample_rate)
        name = next((each for each in ("input_values", "inputs") if _is_audio(named.get(each))), None)
        if name is None and not (arguments and _is_audio(arguments[0])):
            return arguments, named
        if len(arguments) > (name is None):
            raise TypeError("With audio, pass the other arguments by name.")
        audio = arguments[0] if name is None else named.pop(name)
        lengths, options = _lengths_of(audio, named.pop("attention_mask", None)), {"return_attention_mask": True}
        most = layer.n_samples if isinstance(layer, Whisper) else None
        if most and audio.shape[1] > most and (torch.compiler.is_compiling() or int(lengths.max()) > most):
            if not is_generating:
                raise ValueError(
                    f"A clip is longer than the {most / layer.sample_rate:g} s that Whisper hears, so its labels would "
                    "hold words that were cut off. Split it, or leave it out. generate() takes any length."
                )
            options |= {"truncation": False, "padding": "longest"}  # type: ignore[dict-item]
        layer = in_eval_mode(layer) if is_generating else layer
        inputs = layer._model_inputs(self._stock_extractor, audio, lengths, options)
        # A replica of DataParallel lists no parameters.
        dtype = next((each.dtype for each in self.parameters() if each.is_floating_point()), layer._cast_type())
        return (), named | {
            key: value.to(dtype) if value.is_floating_point() else value for key, value in inputs.items()
        }

    def generate(self: Any, *arguments: Any, **named: Any) -> Any:
        with torch.no_grad():
            arguments, named = self._with_features(arguments, named, is_generating=True)
        return self.stock_class.generate(self, *arguments, **named)

    def save_pretrained(self: Any, save_directory: Any, *arguments: Any, **named: Any) -> Any:
        extractor = self.frontend_extractor
        setattr(self.config, KEY, {key: value for key, value in extractor.saved_form().items() if key != "state"})
        result = self.stock_class.save_pretrained(self, save_directory, *arguments, **named)
        path = Path(save_directory, "config.json")
        if named.get("is_main_process", True) and path.is_file() and not extractor.gives_stock_features():
            extractor.save_pretrained(save_directory)
            edit_json(path, {WEIGHTS_KEY: f"this model has a front-end of its own: {HOW_TO_LOAD}"})
        return result

    @classmethod
    def from_pretrained(cls: Any, folder: Any, **options: Any) -> Any:
        from transformers import PretrainedConfig

        config, _ = PretrainedConfig.get_config_dict(folder, **where_to_look(options))
        if (saved := config.get(KEY)) is None:
            raise ValueError(f"{folder} was saved with no front-end. Load it as usual, and then attach one.")
        model = super().from_pretrained(folder, **options, **{WEIGHTS_KEY: None} if WEIGHTS_KEY in config else {})  # type: ignore[misc]
        vars(model.config).pop(WEIGHTS_KEY, None)
        return attach(model, restored(saved, None if "state" in saved else state_in_weights(folder, options) or {}))

    def _refuse_own_adapters(self: Any) -> None:
        if not self.frontend_extractor.gives_stock_features():
            raise ValueError(
                "The adapters of transformers itself would lose the front-end. Use peft.get_peft_model, or "
                "peft.PeftModel.from_pretrained on the attached model."
            )

    def add_adapter(self: Any, *arguments: Any, **named: Any) -> Any:
        self._refuse_own_adapters()
        return self.stock_class.add_adapter(self, *arguments, **named)

    def load_adapter(self: Any, *arguments: Any, **named: Any) -> Any:
        self._refuse_own_adapters()
        return self.stock_class.load_adapter(self, *arguments, **named)

    def _load_from_state_dict(self: Any, state: dict[str, Any], *rest: Any) -> None:
        if (saved := pop_adapter_mark(state)) is not None and not self.frontend_extractor.has_recipe_of(saved):
            raise ValueError(f"This adapter was trained on a front-end with other options: {HOW_TO_LOAD}.")
        self.stock_class._load_from_state_dict(self, state, *rest)

    def __setattr__(self: Any, name: str, value: Any) -> None:
        self.stock_class.__setattr__(self, name, value)
        # PEFT sets this once it has frozen all but its adapters.
        if name == "peft_config":
            from .adapters import join_adapters

            join_adapters(self)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Its class is made at run time, and has no name to be found by."""
        return _blank, (self.stock_class,), self.__getstate__()

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        # Pickles of release 0.3 hold an extractor that shares the layer.
        if "frontend_extractor" in state:
            state["_stock_extractor"] = stock_of(state.pop("frontend_extractor"))
        self.stock_class.__setstate__(self, state)


def check_rate(rates: Any, sample_rate: int) -> None:
    if rates is None or torch.compiler.is_compiling():
        return
    if others := set(torch.as_tensor(rates).flatten().tolist()) - {sample_rate}:
        raise ValueError(f"A clip is at {others.pop()} Hz, and the front-end at {sample_rate} Hz. Resample it.")


def _is_audio(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim == 2 and (value.is_floating_point() or value.dtype is torch.int16)


def _lengths_of(audio: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return torch.full((len(audio),), audio.shape[1], device="cpu")
    if mask.shape != audio.shape:
        raise ValueError(
            f"attention_mask must mark samples, in the shape {tuple(audio.shape)}, not {tuple(mask.shape)}."
        )
    if torch.compiler.is_compiling():
        return mask.sum(1).long()
    if (mask[:, 1:] > mask[:, :-1]).any():
        raise ValueError("attention_mask shows padding before some audio. Pad each item at its end.")
    return mask.sum(1).long().cpu()


def _forward_for(stock: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(stock)
    def forward(self: WithFrontEnd, *arguments: Any, **named: Any) -> Any:
        arguments, named = self._with_features(arguments, named, is_generating=False)
        return stock(self, *arguments, **named)

    parameters = dict(inspect.signature(stock).parameters)
    for name in _ADDED_ARGUMENTS:
        parameters.setdefault(name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None))
    forward.__signature__ = inspect.Signature(sorted(parameters.values(), key=lambda each: each.kind))  # type: ignore[attr-defined]
    return forward


@functools.cache
def class_for(stock_class: Any) -> Any:
    # transformers looks some things up by a class's name and module.
    members = {
        "stock_class": stock_class,
        "forward": _forward_for(stock_class.forward),
        "__module__": stock_class.__module__,
        # The front-end's weights are read apart from the model's.
        _IGNORED_WEIGHTS: [*(getattr(stock_class, _IGNORED_WEIGHTS, None) or ()), rf"^{SUBMODULE}\."],
    }
    return type(stock_class.__name__, (WithFrontEnd, stock_class), members)


def _blank(stock_class: type) -> Any:
    return object.__new__(class_for(stock_class))


def _extend(model: Any) -> None:
    if "forward" in vars(model) and not hasattr(model, "_hf_hook"):
        raise ValueError("This model's forward was replaced, as by torch.compile. Attach the front-end first.")
    if not isinstance(model, WithFrontEnd):
        model.__class__ = class_for(model.__class__)
    if "forward" in vars(model):
        # Under a device_map, accelerate's wrapper calls this.
        forward = vars(model)["_old_forward"] = type(model).forward.__get__(model)
        functools.update_wrapper(model.forward, forward, updated=())


@documented
def attach(model: Model, extractor: Any, **options: Unpack[LayerOptions]) -> Model:
    """Gives a model a layer of ours as ``model.frontend``, and returns the model.

    Its forward pass and ``generate`` then also take audio, as ``input_values`` of shape ``(batch, samples)`` with an
    ``attention_mask`` over the samples. The layer trains with the model, under ``Trainer`` and under PEFT, where it
    is saved with the adapter. ``generate`` never augments. ``save_pretrained`` keeps what was learned, for `load`.

    Args:
        model: One whose main input is the extractor's features. It is changed.
        extractor: As for `from_extractor`. A processor is changed too: its extractor now shares the layer. If it has
            a layer of ours already, the new one starts from what that one had learned.
        **options: Those of `LayerOptions`.
    """
    base: Any = model.get_base_model() if hasattr(type(model), "get_base_model") else model  # type: ignore[operator]
    if hasattr(base, SUBMODULE):
        raise ValueError(f"This {type(base).__name__} has a {SUBMODULE} already.")
    given, saved = extractor_in(extractor), getattr(base.config, KEY, None)
    # Only a config of format 1 holds values, and only those let a model's own class open it.
    learned = restored(saved) if saved and "state" in saved else given if isinstance(given, OnOurKernels) else None
    layer = from_extractor(given, **options) if options or learned is None else learned.layer
    if learned is not None and layer is not learned.layer and learned.layer.state_dict():
        load_state(layer, learned.layer.state_dict())
    if base.main_input_name != layer._features_name:
        raise ValueError(
            f"{type(base).__name__} takes {base.main_input_name} as its main input, not the extractor's "
            f"{layer._features_name}. Use from_extractor, and pass the layer's result to the model."
        )
    if getattr(base, "_hf_peft_config_loaded", False) and not with_layer(given, layer).gives_stock_features():
        raise ValueError("This model has an adapter of transformers' own. Load it with peft.PeftModel.from_pretrained.")
    _extend(base)
    # The weights of an offloaded model are on "meta".
    device = getattr(getattr(base, "_hf_hook", None), "execution_device", None)
    device = next((each.device for each in base.parameters() if not each.is_meta), "cpu") if device is None else device
    base.frontend, base._stock_extractor = layer.to(device, base.dtype).train(base.training), stock_of(given)
    # Release 0.3 saved a type that stock loaders refuse.
    vars(base.config).pop("model_type", None)
    if getattr(base, "peft_config", None):
        base.peft_config = base.peft_config
    give_extractor(extractor, base.frontend_extractor)
    return model
