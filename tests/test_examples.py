import re
import runpy
import sys
from pathlib import Path

import pytest

FLIGHTS = Path(__file__).parent.parent / "examples" / "flights"


def test_the_cart_pole_example_balances_from_its_logs(tmp_path, monkeypatch, capsys):
    pytest.importorskip("mujoco")
    quick = "training=null models.structured=null models.edmd=null models.lti=null search.degrees=[1]"
    monkeypatch.syspath_prepend(FLIGHTS)
    monkeypatch.setattr(
        sys, "argv", ["", "--out", str(tmp_path), "--starts", "3", "--share", "0.5", *quick.split()]
    )
    runpy.run_path(str(FLIGHTS / "cart_pole.py"), run_name="__main__")
    assert float(re.search(r"balance, koopnet: (\S+) mm", capsys.readouterr().out)[1]) < 15
    assert (tmp_path / "flights.png").exists()
