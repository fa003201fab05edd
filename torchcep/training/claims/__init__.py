"""Reruns the five papers' experiments. Each module's `experiment` returns its part of the page, as Markdown."""

from . import cepstral_time, decorrelation, dscc, entropic, root

EXPERIMENTS = {
    "root": root.experiment,
    "cepstral_time": cepstral_time.experiment,
    "entropic": entropic.experiment,
    "decorrelation": decorrelation.experiment,
    "dscc": dscc.experiment,
}
