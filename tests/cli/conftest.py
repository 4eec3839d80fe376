import os
import sys
from pathlib import Path

import pytest
from stable_baselines3 import PPO

from sb3_adatd.cli import main
from tests.cli.running import ROOT, SHOP
from tests.toys import Endless


@pytest.fixture(autouse=True)
def with_own_modules_forgotten(monkeypatch, tmp_path):
    """The command imports from the working folder, and a process that it starts must find this checkout."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # a test may edit a module twice within a second
    yield
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture
def run(capsys):
    def run(*args):
        status = main(["evaluate", *map(str, args)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def shop():
    """The module ``shop``, and in ``agents`` one that always takes action 0 and one that always takes 1."""
    Path("shop.py").write_text(SHOP, encoding="utf-8")
    Path("agents").mkdir()
    model = PPO("MlpPolicy", Endless(), seed=0)
    for action, name in enumerate(("idle", "busy")):
        model.policy.action_net.bias.data[:] = 0
        model.policy.action_net.bias.data[action] = 50
        model.save(f"agents/{name}")
