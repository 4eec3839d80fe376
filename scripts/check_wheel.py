"""
Build the wheel, and run its demo from outside the checkout with only the dependencies that it declares.

Those are linked in from the current environment, since installing torch again would take minutes.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parent.parent


def dependencies(distribution: metadata.Distribution, found: dict[str, metadata.Distribution]) -> None:
    for requirement in map(Requirement, distribution.requires or ()):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            needed = metadata.distribution(requirement.name)
            if needed.name not in found:
                found[needed.name] = needed
                dependencies(needed, found)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(
            [sys.executable, "-m", "build", "--no-isolation", "-o", folder, ROOT],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        (wheel,) = folder.glob("*.whl")
        venv.create(env := folder / "env", symlinks=True)
        python = env / "bin" / "python"
        subprocess.run(
            [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-deps", wheel], check=True
        )
        site = Path(sysconfig.get_path("purelib", vars={"base": str(env)}))
        if not (site / "sb3_adatd" / "py.typed").is_file():
            sys.exit("The wheel lacks py.typed.")

        found: dict[str, metadata.Distribution] = {}
        dependencies(next(iter(metadata.distributions(path=[str(site)]))), found)
        for distribution in found.values():
            for top in {file.parts[0] for file in distribution.files or ()} - {"..", "__pycache__"}:
                if not (site / top).exists():
                    (site / top).symlink_to(str(distribution.locate_file(top)))
        clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        subprocess.run([env / "bin" / "sb3-adatd", "demo", "--timesteps", "1024"], check=True, cwd=folder, env=clean)
    print(f"{wheel.name} runs the demo with its {len(found)} dependencies alone.")


if __name__ == "__main__":
    main()
