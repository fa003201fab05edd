"""Times 200 segments of an hour of audio, in random order, against one whole decode by soundfile."""

import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from torchcep.io.audio import Excerpt, joined, read_audio
from torchcep.io.segments import Reader

RATE, MINUTES, SEGMENTS = 44100, 60, 200


def write_an_hour(path):
    minute = np.random.default_rng(0).normal(0, 0.1, (60 * RATE, 1)).astype(np.float32)
    with soundfile.SoundFile(path, "w", RATE, 1) as file:
        for _ in range(MINUTES):
            file.write(minute)


def seconds_of(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def read_segments(path, seconds):
    starts = np.random.default_rng(0).permutation(SEGMENTS) * (60 * MINUTES / SEGMENTS)
    excerpts = [Excerpt(path, start, start + seconds) for start in starts]
    reader = Reader(excerpts, once=True)
    for excerpt in excerpts:
        joined(reader.blocks(excerpt, RATE))


def main():
    print("| Format | Whole, s | 200 segments of 5 s | 200 of 18 s, which is all of it | The last second alone |")
    print("| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("mp3", "flac", "wav"):
            write_an_hour(path := Path(folder, f"hour.{suffix}"))
            whole = min(seconds_of(soundfile.read, path, -1, 0, None, "float32") for _ in range(2))
            times = [
                seconds_of(read_audio, Excerpt(path, 60 * MINUTES - 1), RATE),
                *(seconds_of(read_segments, path, seconds) for seconds in (18, 5)),
            ]
            print(f"| {suffix} | {whole:.1f} | " + " | ".join(f"{each / whole:.2g}" for each in reversed(times)) + " |")


if __name__ == "__main__":
    main()
