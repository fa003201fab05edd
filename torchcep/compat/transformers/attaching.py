"""A front-end inside a model of transformers, so that it trains, generates and is saved with that model."""

import functools
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, TypeVar, Unpack

import torch
from torch import Tensor, nn

from ..._docstrings import documented
from ..._files.paths import write_text
from ...modules.base import evaluating
from .._layer import LayerOptions
from .layers import extractor_in, from_extractor
from .replacing import HOW_TO_LOAD, KEY, OnOurKernels, give_extractor, load_state, restored, with_layer
from .whisper import Whisper

Model = TypeVar("Model", bound=nn.Module)

_SUBMODULE = "frontend"
# Added to a saved name, so that a stock loader does not find it, and shows this in its error.
STOPS_STOCK_LOADERS = f" with a front-end of its own: {HOW_TO_LOAD}"


class WithFrontEnd:
    """Comes before a model's class. The instance has the submodule `frontend`, and an extractor that shares it."""

    stock_class: ClassVar[Any]
    frontend: Any
    frontend_extractor: Any
    config: Any

    def _with_features(
        self: Any, arguments: tuple[Any, ...], named: dict[str, Any], is_generating: bool
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The same call, with features in place of audio. A call that has features already stays as it is."""
        name = next((each for each in ("input_values", "inputs") if _is_audio(named.get(each))), None)
        if name is None and not (arguments and _is_audio(arguments[0])):
            return arguments, named
        if len(arguments) > (name is None):
            raise TypeError("With audio, pass the other arguments by name.")
        named = dict(named)
        audio, mask = arguments[0] if name is None else named.pop(name), named.pop("attention_mask", None)
        lengths, layer = _lengths_of(audio, mask), self.frontend_extractor.layer
        options: dict[str, Any] = {"return_attention_mask": True}
        if isinstance(layer, Whisper) and layer.n_samples and audio.shape[1] > layer.n_samples:
            if is_generating and int(lengths.max()) > layer.n_samples:
                options |= {"truncation": False, "padding": "longest"}
            else:
                layer._warn_of_cut(layer.n_samples, lengths)
        inputs = layer._model_inputs(self.frontend_extractor, audio, lengths, options)
        return (), named | {
            key: value.to(self.dtype) if value.is_floating_point() else value for key, value in inputs.items()
        }

    def generate(self: Any, *arguments: Any, **named: Any) -> Any:
        with torch.no_grad(), evaluating(self.frontend):
            arguments, named = self._with_features(arguments, named, is_generating=True)
        return self.stock_class.generate(self, *arguments, **named)

    def save_pretrained(self: Any, save_directory: Any, *arguments: Any, **named: Any) -> Any:
        """The config holds the front-end too, since the stock class drops the tensors that it does not know."""
        setattr(self.config, KEY, self.frontend_extractor.saved_form())
        result = self.stock_class.save_pretrained(self, save_directory, *arguments, **named)
        path = Path(save_directory, "config.json")
        if named.get("is_main_process", True) and path.is_file() and not self.frontend_extractor.gives_stock_features():
            self.frontend_extractor.save_pretrained(save_directory)
            # Whichever extractor is saved beside it later, no Auto class or pipeline knows such a type.
            config = json.loads(path.read_text(encoding="utf-8"))
            config["model_type"] = self.config.model_type + STOPS_STOCK_LOADERS
            write_text(path, json.dumps(config, indent=2) + "\n")
        return result

    @classmethod
    def from_pretrained(cls, *arguments: Any, **named: Any) -> Any:
        return with_saved_frontend(cls.stock_class.from_pretrained(*arguments, **named))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # PEFT sets this once it has frozen all but its adapters.
        if name == "peft_config":
            self._join_adapters()
        if name == _SUBMODULE and "frontend_extractor" in vars(self):
            self.frontend_extractor.source = value

    def _join_adapters(self: Any) -> None:
        """Makes the front-end one of each adapter's ``modules_to_save``, so that it learns and is saved with it."""
        from peft.utils import ModulesToSaveWrapper

        if self.frontend_extractor.gives_stock_features():
            return
        for adapter, config in self.peft_config.items():
            # A pipeline would take the base model's own extractor.
            base = (config.base_model_name_or_path or "").removesuffix(STOPS_STOCK_LOADERS)
            config.base_model_name_or_path = base + STOPS_STOCK_LOADERS
            if _SUBMODULE not in (config.modules_to_save or ()):
                config.modules_to_save = [*(config.modules_to_save or ()), _SUBMODULE]
            if not isinstance(self.frontend, ModulesToSaveWrapper):
                self.frontend = ModulesToSaveWrapper(self.frontend, adapter).train(self.training)
                self.frontend.set_adapter(adapter, inference_mode=config.inference_mode)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Its class is made at run time, and has no name to be found by."""
        return _blank, (self.stock_class,), self.__getstate__()


def _is_audio(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim == 2 and (value.is_floating_point() or value.dtype is torch.int16)


def _lengths_of(audio: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return torch.full((len(audio),), audio.shape[1])
    if mask.shape != audio.shape:
        raise ValueError(
            f"attention_mask must mark samples, in the shape {tuple(audio.shape)}, not {tuple(mask.shape)}."
        )
    if (mask[:, 1:] > mask[:, :-1]).any():
        raise ValueError("attention_mask shows padding before some audio. Pad each item at its end.")
    return mask.sum(1).long().cpu()


def _forward_for(stock: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(stock)
    def forward(self: WithFrontEnd, *arguments: Any, **named: Any) -> Any:
        arguments, named = self._with_features(arguments, named, is_generating=False)
        return stock(self, *arguments, **named)

    # Trainer drops the columns that the signature does not name.
    parameters = dict(inspect.signature(stock).parameters)
    for name in ("input_values", "attention_mask"):
        parameters.setdefault(name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None))
    forward.__signature__ = inspect.Signature(sorted(parameters.values(), key=lambda each: each.kind))  # type: ignore[attr-defined]
    return forward


@functools.cache
def _class_for(stock_class: Any) -> type:
    # transformers looks some things up by a class's name and module.
    members = {
        "stock_class": stock_class,
        "forward": _forward_for(stock_class.forward),
        "__module__": stock_class.__module__,
    }
    return type(stock_class.__name__, (WithFrontEnd, stock_class), members)


def _blank(stock_class: type) -> Any:
    return object.__new__(_class_for(stock_class))


def with_saved_frontend(model: Any) -> Any:
    saved = getattr(model.config, KEY, None)
    if saved is None:
        raise ValueError(f"{model.name_or_path} was saved with no front-end. Load it as usual, and then attach one.")
    return attach(model, restored(saved))


@documented
def attach(model: Model, extractor: Any, **options: Unpack[LayerOptions]) -> Model:
    """Gives a model a layer of ours as ``model.frontend``, and returns the model.

    Its forward pass and ``generate`` then also take audio, as ``input_values`` of shape ``(batch, samples)`` with an
    ``attention_mask`` over the samples. The layer trains with the model, under ``Trainer`` and under PEFT, where it
    is saved with the adapter. ``generate`` never augments. ``save_pretrained`` keeps what was learned, for `load`.

    Args:
        model: One whose main input is the extractor's features. It is changed. If it was saved with a front-end,
            the new layer starts from what that one had learned.
        extractor: As for `from_extractor`. A processor is changed too: its extractor now shares the layer.
        **options: Those of `LayerOptions`.
    """
    base: Any = model.get_base_model() if hasattr(type(model), "get_base_model") else model  # type: ignore[operator]
    if hasattr(base, _SUBMODULE):
        raise ValueError(f"This {type(base).__name__} has a {_SUBMODULE} already.")
    given, saved = extractor_in(extractor), getattr(base.config, KEY, None)
    learned = restored(saved) if saved is not None else given if isinstance(given, OnOurKernels) else None
    layer = from_extractor(given, **options) if options or learned is None else learned.layer
    if learned is not None and layer is not learned.layer and learned.layer.state_dict():
        load_state(layer, learned.layer.state_dict())
    if base.main_input_name != layer._features_name:
        raise ValueError(
            f"{type(base).__name__} takes {base.main_input_name} as its main input, not the extractor's "
            f"{layer._features_name}. Use from_extractor, and pass the layer's result to the model."
        )
    # The saved type is one that stock loaders refuse.
    vars(base.config).pop("model_type", None)
    base.__class__ = _class_for(base.__class__)
    base.frontend = layer.to(base.device).train(base.training)
    base.frontend_extractor = with_layer(given, layer, is_attached=True)
    if getattr(base, "peft_config", None):
        base._join_adapters()
    give_extractor(extractor, base.frontend_extractor)
    return model
