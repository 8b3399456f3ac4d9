"""Gives docstring examples their imports, and makes property-based tests repeatable."""

from typing import Any

import numpy as np
import pennylane as qml
import pytest
from hypothesis import settings

import pennylane_ht as ht

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _example_imports(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(ht=ht, np=np, qml=qml)
