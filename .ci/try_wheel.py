"""Install the wheel in a folder as a user with no Rust would, run the main job, and kill and resume it.

python .ci/try_wheel.py dist
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path


def kill_midway(python: str, work: Path) -> None:
    """Start a run, and kill it once its journal holds some measurements."""
    journal = work / "killed/journal.jsonl"
    # The interpreter itself is started, since on Windows a kill would reach only the command's launcher.
    command = [python, "-m", "iontwin", "run", "transport-ilc", "--out", "killed"]
    with subprocess.Popen(command, cwd=work) as process:
        sizes: set[int] = set()
        # The header, the limits and the waveform come before the first batch.
        while len(sizes) < 6:
            if process.poll() is not None:
                sys.exit("the run ended before it could be killed")
            if journal.exists():
                sizes.add(journal.stat().st_size)
            time.sleep(0.002)
        process.kill()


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

    kill_midway(shutil.which("python", path=scripts) or "python", work)
    run("iontwin", "run", "transport-ilc", "--out", "killed", "--resume")
    if (work / "killed/waveform.csv").read_bytes() != (work / "out/waveform.csv").read_bytes():
        sys.exit("a run that was killed and resumed has learned another waveform")


if __name__ == "__main__":
    wheels = sorted(Path(sys.argv[1]).resolve().glob("*-abi3-*.whl"))
    if len(wheels) != 1:
        sys.exit(f"{sys.argv[1]} should hold one abi3 wheel, and has {len(wheels)}")
    with tempfile.TemporaryDirectory() as folder:
        try_wheel(wheels[0], Path(folder))
