"""python train.py [CONFIG] [--data DIR] [--out DIR] [--seed N] [key=value ...]"""

import sys

from torchcep.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
