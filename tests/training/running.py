"""Starting a command, and reading the folder of its run."""

import csv
import json

from torchcep.cli import main
from torchcep.training.models.recognizer import load_recognizer


def command(*arguments):
    return main(list(map(str, arguments)))


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


def weights(folder):
    return load_recognizer(folder).state_dict()
