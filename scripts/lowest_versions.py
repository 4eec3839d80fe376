"""Print a pip constraint for the lowest version of each dependency that ``pyproject.toml`` allows."""

import re
from pathlib import Path

if __name__ == "__main__":
    project = (Path(__file__).resolve().parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    for_users = project[project.index("\ndependencies = ") : project.index("\ndev = ")]
    for name, lowest in re.findall(r'"([\w-]+)>=([\d.]+)', for_users):
        print(f"{name}=={lowest}")
    print("ale-py==0.10.1")  # for the tests; the newest does not register its games with Gymnasium 1.0
