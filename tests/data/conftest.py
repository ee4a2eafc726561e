import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from koopnet.data import LogSettings, read_logs


def _motion(t):
    """A coning body on a helix, in closed form: R = Rz(0.9 t) Rx(0.7 t) R0."""
    spin, start = Rotation.from_euler("x", 0.7 * t[:, None]), Rotation.from_rotvec([0.4, -0.9, 0.6])
    attitude = Rotation.from_euler("z", 0.9 * t[:, None]) * spin * start
    rate = start.inv().apply(spin.inv().apply([0, 0, 0.9]) + np.array([0.7, 0, 0]))
    return SimpleNamespace(
        t=t,
        attitude=attitude,
        q=attitude.as_quat(scalar_first=True),
        rate=rate,
        position=np.stack([np.cos(t), np.sin(t), 0.3 * t], -1),
        velocity=np.stack([-np.sin(t), np.cos(t), 0.3 + 0 * t], -1),
        u=np.round(np.sin(7 * t), 4)[:, None],
    )


@pytest.fixture(scope="session")
def motion():
    return _motion


@pytest.fixture
def flight():
    return _motion(np.arange(60) / 10)


@pytest.fixture
def write(tmp_path):
    """Write text, bytes, or a header and columns of numbers, and return the path."""

    def write(content, *columns, name="log.csv"):
        if columns:
            rows = np.column_stack(columns).tolist()
            content += "".join("\n" + ",".join("" if v != v else repr(v) for v in row) for row in rows) + "\n"
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="session")
def read():
    def read(paths, signature=None, forecast=False, **settings):
        return read_logs(paths, LogSettings(**settings), signature, forecast)

    return read


@pytest.fixture(scope="session")
def writers():
    """The functions of writers.py, which save one flight in each format."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("writers.py"))))
