"""Agentic Monte Carlo: steer a black-box LLM agent with a small learned value model.

`__init__.pyi` lists the public names. They load on first use, so `--help` needs no JAX.
"""

import lazy_loader

__version__ = "0.5.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
