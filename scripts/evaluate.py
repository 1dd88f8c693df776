"""The same as `amc-jax evaluate`."""

import sys

from amc_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
