"""What a module does when transformers loads a checkpoint that lacks its learned or fitted values.

transformers leaves fresh memory there, and initialises only the kinds of module that it knows. That is the usual case
of adding a learnable front-end to a pretrained model, and the memory would pass for values.
"""

from typing import Any, Self

from torch import Tensor, nn

from .casting import PLACEMENT, FullPrecisionModule

# transformers sets this on each module when its turn to be initialised comes.
_TURN_TO_INITIALIZE = "_is_hf_initialized"


class MissingStateModule(FullPrecisionModule):
    """It acts only between a loader's taking it off ``meta`` and that loader's closing ``eval()``."""

    _is_being_loaded = False

    def _state_that_starts_at_zero(self) -> list[Tensor]:
        return []

    def __setattr__(self, name: str, value: Any) -> None:
        if name == PLACEMENT and self._get_placement().is_meta:
            self._is_being_loaded = True
        # Meanwhile transformers stands in for torch's initialisers, with ones that spare what it has loaded.
        elif (
            name == _TURN_TO_INITIALIZE
            and self._is_being_loaded
            and nn.init.zeros_.__module__.startswith("transformers")
        ):
            for tensor in self._state_that_starts_at_zero():
                nn.init.zeros_(tensor)
        super().__setattr__(name, value)

    def train(self, mode: bool = True) -> Self:
        self._is_being_loaded = False
        return super().train(mode)
