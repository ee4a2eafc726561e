import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from koopnet.systems import Attitude

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public logs, orbits and robots, which are not part of the repository."""
    folder = os.environ.get("KOOPNET_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("KOOPNET_DATA does not name a folder")
    return Path(folder)


@pytest.fixture(scope="session")
def satellite():
    return Attitude([0.010, 0.014, 0.018], torque_limit=0.001)
