import shutil
import subprocess
import sys

from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.installed import ROOT

MAIN = """
import callee
from workers.codecs.compiled import compiled

@compiled
def answer():
    return callee.number()

print(answer(), "loaded" if answer.stats.cache_hits else "compiled")
"""
CALLEE = "from workers.codecs.compiled import inlined\n@inlined\ndef number():\n    return {}\n"


def python(*arguments, cwd=ROOT, env=None):
    return subprocess.check_output([sys.executable, *arguments], cwd=cwd, env=env, text=True).split()


def test_a_read_only_installation_compiles_once_and_again_only_when_a_callee_changes(tmp_path):
    """Root may write anywhere, so files stand where the folders would have to be."""
    codecs = tmp_path / "workers" / "codecs"
    codecs.mkdir(parents=True)
    for name in ("compiled.py", "compilation.py", "__init__.py", "../__init__.py"):
        shutil.copy(ROOT / "workers" / "codecs" / name, codecs / name)
    for obstacle in (codecs / "__pycache__", tmp_path / "home"):
        obstacle.touch()
    (tmp_path / "main.py").write_text(MAIN)
    places = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}

    def run(number):
        (tmp_path / "callee.py").write_text(CALLEE.format(number))
        return python("-B", "main.py", cwd=tmp_path, env=places)

    assert [run(1), run(1), run(2)] == [["1", "compiled"], ["1", "loaded"], ["2", "compiled"]]


def test_help_and_lossless_coding_do_not_load_numba(tmp_path):
    source = write_instance(tmp_path / "source.dcm", picture(1, 32, 32))
    program = f"""
import contextlib, io, runpy, sys
from pathlib import Path
from workers.pipeline import profiles, run

sys.argv = ["pacspress", "--help"]
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
    runpy.run_module("service", run_name="__main__")
report = run.compress_file(Path("{source}"), Path("{tmp_path}/out.dcm"), profiles.recipe("lossless", {{}}))
print(report.outcome, "numba" in sys.modules)
"""
    assert python("-c", program) == ["compressed", "False"]
