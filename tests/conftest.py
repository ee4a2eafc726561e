import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from koopnet.data import Trajectories, random_inputs, random_states
from koopnet.systems import Attitude

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _compiled_code_stays_out_of_the_users_cache(tmp_path_factory):
    os.environ.setdefault("KOOPNET_CACHE", str(tmp_path_factory.mktemp("cache")))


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


@pytest.fixture(scope="session")
def tumbles(satellite):
    """Training, validation and test trajectories of the satellite: 80, 20 and 20 of 20 steps."""
    generator = torch.Generator().manual_seed(0)
    x0 = random_states(satellite.layout, 120, {"rate": 0.1}, generator)
    u = random_inputs(120, 20, 3, 0.001, generator=generator)
    x = satellite.simulate(x0, u, 0.1)
    rows = (slice(80), slice(80, 100), slice(100, 120))
    return [Trajectories(satellite.signature(0.1), x[part], u[part]) for part in rows]
