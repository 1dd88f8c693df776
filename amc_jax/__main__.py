"""`python -m amc_jax`, which is the command `amc-jax`."""

import sys

from amc_jax.cli import main

sys.exit(main())
