import os

os.environ.setdefault("MPLBACKEND", "Agg")
# Idle threads would otherwise spin, on cores that the other test processes need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import pytest
from helpers import clinic_frame
from hypothesis import settings

from vdastat import datasets, vda

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def clinic():
    return clinic_frame()


@pytest.fixture
def in_place(monkeypatch):
    """Has the solver read compact types where they lie, as it does when they are large."""
    monkeypatch.setattr("vdastat.solver.dense_matrix._COMPACT_COPY_BYTES", 0)


@pytest.fixture
def wine():
    return datasets.load("wine")


@pytest.fixture(scope="session")
def khan():
    return datasets.load("khan")


@pytest.fixture(scope="session")
def khan_fit(khan):
    return vda("tumor ~ .", khan)
