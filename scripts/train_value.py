"""The same as `amc-jax train`."""

import sys

from amc_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
