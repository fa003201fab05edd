"""Progress bars. In a log, which cannot be drawn over, they are renewed only now and then."""

import sys
from typing import Any, TextIO


def is_watched(stream: TextIO) -> bool:
    """Whether a line can be drawn over. A notebook can do that too, though it is no terminal."""
    return stream.isatty() or "ipykernel" in sys.modules


def progress_bar(*arguments: Any, **options: Any) -> Any:
    """Takes tqdm's arguments."""
    # The layers alone run without it.
    from tqdm import tqdm

    return tqdm(*arguments, **options | ({} if is_watched(sys.stderr) else {"mininterval": 30, "maxinterval": 60}))
