"""The units that a recogniser tells apart."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..config import Model

_MOST_WORD_UNITS = 500


@dataclass(frozen=True)
class Vocabulary:
    """`kind` is "labels", where a whole transcript is one class, or CTC's "words" or "characters"."""

    kind: str
    units: list[str]

    @classmethod
    def of(cls, texts: Sequence[str], model: Model) -> "Vocabulary":
        words = {word for text in texts for word in text.split()}
        if model.task == "classify" or (model.task == "auto" and all(len(text.split()) <= 1 for text in texts)):
            if "" in texts:
                raise ValueError(f"{texts.count('')} training clips have no label. Label them, or set model.task=ctc.")
            kind = "labels"
        else:
            kind = model.units if model.units != "auto" else "words" if len(words) <= _MOST_WORD_UNITS else "characters"
        units = sorted({unit for text in texts for unit in cls(kind, []).split(text)})
        if len(units) < 2:
            raise ValueError(f"The training transcripts hold only {units}; a recogniser needs at least two {kind}.")
        return cls(kind, units)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {unit: number for number, unit in enumerate(self.units)}

    def split(self, text: str) -> list[str]:
        return [text] if self.kind == "labels" else text.split() if self.kind == "words" else list(text)

    def encode(self, text: str) -> list[int]:
        return [self._numbers[unit] for unit in self.split(text)]

    def decode(self, numbers: Iterable[int]) -> str:
        return " ".join(("" if self.kind == "characters" else " ").join(self.units[n] for n in numbers).split())
