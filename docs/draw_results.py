"""Draws docs/figures/robust.png from the folder that `torchcep compare mfcc robust_v3` wrote."""

import argparse
from pathlib import Path

from torchcep.analysis.plots import save_figure
from torchcep.training.runs.report import plot_snr_curves
from torchcep.training.runs.run_folder import read_json

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("comparison", type=Path)
    folder = parser.parse_args().comparison
    results = {
        name: list(map(read_json, sorted(folder.glob(f"{name}/*/metrics.json")))) for name in ("mfcc", "robust_v3")
    }
    save_figure(plot_snr_curves(results), Path(__file__).parent / "figures/robust.png", dpi=80)
