"""An earlier release, taken from the repository's history and imported beside this package."""

import importlib.util
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

COMMIT = "85f08e1"
RELEASE = "19f5914"  # The latest.
_FOLDER = tempfile.TemporaryDirectory()


def load(commit=COMMIT):
    command = ["git", "-C", Path(__file__).parents[2], "archive", commit, "tucker_ris"]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        sys.exit(f"The peer needs a clone with the commit {commit}: {done.stderr.decode()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(Path(_FOLDER.name, commit), filter="data")
    source = Path(_FOLDER.name, commit, "tucker_ris", "__init__.py")
    spec = importlib.util.spec_from_file_location(f"tucker_ris_{commit}", source)
    sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package
