import sys

from amc_jax.cli import main

sys.exit(main())
