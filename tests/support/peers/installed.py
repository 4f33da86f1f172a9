"""The corpus and the system programs that tests lean on. Where one is absent, the test skips."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
CORPUS = Path(os.environ.get("PACSPRESS_CORPUS", ROOT.parent / "shared" / "corpus")).resolve()


def corpus(name):
    path = CORPUS / name
    if not path.exists():
        pytest.skip(f"the corpus has no {name}; set PACSPRESS_CORPUS")
    return path


def corpus_names(pattern="*/*.dcm"):
    """Names to parametrize over. With no corpus there is one, the pattern, which `corpus` skips."""
    return sorted(str(path.relative_to(CORPUS)) for path in CORPUS.glob(pattern)) or [pattern]


def program(name):
    """A system program. pynetdicom installs look-alikes of DCMTK's tools, which are passed over."""
    folders = [f for f in os.get_exec_path() if not (Path(f) / "qrscp").exists() and "shims" not in f]
    folders += ["/usr/sbin", *map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin")))]
    found = shutil.which(name, path=os.pathsep.join(folders))
    if found is None:
        pytest.skip(f"{name} is not installed")
    return found


def run(name, *arguments, check=True, timeout=180):
    done = subprocess.run(
        [program(name), *map(str, arguments)],
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
        env=os.environ | {"TCP_NODELAY": "1"},
    )
    assert not check or done.returncode == 0, f"{name} failed: {done.stdout}{done.stderr}"
    return done


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
