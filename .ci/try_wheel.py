"""Install the wheel in a folder as a user with no Rust would, and run the main job from an empty folder.

python .ci/try_wheel.py dist
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path


def try_wheel(wheel: Path, scratch: Path) -> None:
    venv.create(scratch / "venv", with_pip=True)
    scripts = scratch / "venv" / ("Scripts" if os.name == "nt" else "bin")
    work = scratch / "work"
    work.mkdir()

    def run(command: str, *arguments: str) -> None:
        program = shutil.which(command, path=scripts)
        if program is None:
            sys.exit(f"the wheel has not installed `{command}`")
        # With nothing else on the path, neither pip nor the package can call a compiler.
        subprocess.run([program, *arguments], cwd=work, env=os.environ | {"PATH": str(scripts)}, check=True)

    run("python", "-m", "pip", "install", "--quiet", "--only-binary", ":all:", str(wheel))
    run("iontwin", "run", "transport-ilc", "--out", "out")
    run("python", "-c", "import iontwin; assert iontwin.Scenario('long-transport').design()['verdict'] == 'ok'")
    if json.loads((work / "out/result.json").read_text(encoding="utf-8"))["verdict"] != "ok":
        sys.exit("the main job is not ok")


if __name__ == "__main__":
    wheels = sorted(Path(sys.argv[1]).resolve().glob("*-abi3-*.whl"))
    if len(wheels) != 1:
        sys.exit(f"{sys.argv[1]} should hold one abi3 wheel, and has {len(wheels)}")
    with tempfile.TemporaryDirectory() as folder:
        try_wheel(wheels[0], Path(folder))
