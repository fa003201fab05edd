"""Several front-ends under one model, one budget and the same test conditions."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..._files.guard import check_replaceable
from .. import processes
from ..config import Config, make_config
from .dataset import Data
from .preparation import draft_frontend, read_named_config
from .report import as_text, summarise, write_report
from .run import run


def _split_off_augmentation(recipe: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A config less any augmentation that is not shared; and that augmentation."""
    if make_config(recipe).augment.shared:
        return recipe, {}
    return {key: section for key, section in recipe.items() if key != "augment"}, recipe["augment"]


def shared_configs(names: Sequence[str], overrides: Sequence[str], base: str | None) -> dict[str, Config]:
    """Each config's front-end, with all other sections from `base`, or else from the first config.

    Augmentation that a config marks as not shared is its own, and is added to the shared one.
    """
    if not names:
        raise ValueError("Name at least one config to compare.")
    recipes, configs = [_split_off_augmentation(read_named_config(name)) for name in names], dict[str, Config]()
    shared, _ = _split_off_augmentation(read_named_config(base)) if base else recipes[0]
    for name, (own, augmentation) in zip(names, recipes, strict=True):
        label = Path(name).stem
        if ignored := [key for key in own if key != "frontend" and own[key] != shared.get(key)]:
            processes.say(f"{name}: {', '.join(ignored)} come from {base or names[0]}, so that all runs are alike.")
        while label.casefold() in map(str.casefold, configs):
            label += "+"
        augment = {**(shared.get("augment") or {}), **augmentation}
        configs[label] = make_config({**shared, "frontend": own["frontend"], "augment": augment}, overrides)
        draft_frontend(configs[label].frontend)
    return configs


def compare(configs: dict[str, Config], data: Data, seeds: int, out: Path, overwrite: bool) -> Path:
    """Finished runs in `out` are kept, and an unfinished one resumes. Returns the report's path."""
    check_replaceable([out / "report.html", out / "summary.json"])
    results: dict[str, list[dict]] = {label: [] for label in configs}
    for offset in range(seeds):
        for label, config in configs.items():
            seeded = dataclasses.replace(config, seed=config.seed + offset)
            processes.say(f"{label}, seed {seeded.seed}:")
            results[label].append(run(seeded, data, out / label / f"seed-{seeded.seed}", overwrite=overwrite)[1])
    if processes.rank() == 0:
        write_report(out / "report.html", results, configs, data.corpus.describe())
    processes.say(as_text(summarise(results)))
    return out / "report.html"
