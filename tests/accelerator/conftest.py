"""What `make test-gpu` runs on a GPU or TPU. CI runs the same tests on a CPU, among the slow."""

import pytest

from amc_jax.backbone import kernel_check


@pytest.fixture(autouse=True)
def no_falling_back(monkeypatch):
    def fail(message, *arguments):
        pytest.fail(message % arguments)

    monkeypatch.setattr(kernel_check._log, "warning", fail)
