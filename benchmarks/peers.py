"""Install a peer into an environment of its own, and run a script there.

The peers pin old libraries, so neither can share torchlong's environment.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent

# Each peer goes in without its declared dependencies, which would replace torch.
PEERS = {
    "deformetrica": (
        "deformetrica==4.3.0",
        "torch numpy==1.23.5 scipy<1.12 matplotlib<3.9 vtk==9.2.6 scikit-learn nibabel pillow "
        "psutil pykeops",
    ),
    "leaspy": (
        "leaspy==2.1.0",
        "torch numpy<2 pandas<3 scipy joblib lifelines matplotlib scikit-learn statsmodels",
    ),
}


def interpreter(peer: str) -> Path:
    """The Python of the peer's environment, which is created on first use."""
    folder = ROOT / ".peers" / peer
    python, stamp = folder / "bin" / "python", folder / "installed"
    if not stamp.exists():
        package, needs = PEERS[peer]
        pip = [str(python), "-m", "pip", "install", "--quiet"]
        subprocess.run([sys.executable, "-m", "venv", str(folder)], check=True)
        subprocess.run([*pip, "-c", str(ROOT / "constraints.txt"), *needs.split()], check=True)
        subprocess.run([*pip, "--no-deps", package], check=True)
        stamp.touch()
    return python


def run(peer: str, script: str, *arguments: object) -> dict[str, Any]:
    """Run a script of this folder beside the peer, and return the JSON on its last line."""
    command = [str(interpreter(peer)), str(ROOT / "benchmarks" / script), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{script} failed:\n{done.stdout[-2000:]}\n{done.stderr[-4000:]}")
    figures: dict[str, Any] = json.loads(done.stdout.splitlines()[-1])
    return figures
