"""The package loads when it is first used, so that the command line can answer without torch.

A recipe or an old pickle may name any class, so their readers ask for the whole of it here.
"""

from collections.abc import Callable

# torchcep/__init__.py puts its loader here.
LOADERS: list[Callable[[], None]] = []


def load_whole_package() -> None:
    for load in LOADERS:
        load()
