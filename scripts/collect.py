"""The same as `amc-jax collect`."""

import sys

from amc_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["collect", *sys.argv[1:]]))
