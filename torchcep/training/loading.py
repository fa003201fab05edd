"""The public way to the model of a run."""

from pathlib import Path

from torch import nn

from .._files.paths import StrPath


def load_recognizer(run: StrPath) -> nn.Module:
    """The front-end and the model of a finished run, as one module in eval mode. It needs no extra.

    Call it as a front-end is called, with ``(..., samples)`` and any `lengths`. It gives log probabilities:
    ``(..., labels)`` for a classifier, and ``(..., steps, labels)`` for CTC, of which each item has
    ``output_lengths(lengths)`` steps. Its ``labels`` are a list of strings, which for CTC ends with the blank, ``""``.
    Its ``frontend`` has the ``sample_rate``.

    Args:
        run: The folder that training wrote.

    Raises:
        FileNotFoundError: If the folder holds no finished run.
    """
    # Most users of the layers never train, and should not wait for these modules.
    from .models import recognizer

    return recognizer.load_recognizer(Path(run))
