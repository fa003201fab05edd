"""What commands say beside their results."""

import sys

from tqdm import tqdm

from ..io.audio import Excerpt, probe


def warn(message: object) -> None:
    # File names that are not valid text must still print.
    tqdm.write(f"torchcep: {message}".encode(errors="backslashreplace").decode(), file=sys.stderr)


class ResamplingNotice:
    """Says once that audio is being resampled."""

    def __init__(self, sample_rate: int) -> None:
        self._sample_rate, self._said = sample_rate, False

    def check(self, excerpt: Excerpt) -> float:
        """Returns the audio's seconds."""
        rate, seconds = probe(excerpt)
        if rate != self._sample_rate and not self._said:
            self._said = True
            warn(f"resampling to {self._sample_rate} Hz any audio at another rate ({rate} Hz in the first such file).")
        return seconds
