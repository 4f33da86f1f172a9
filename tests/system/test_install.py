"""Installed outside the checkout, the product still has everything that it needs."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from service import demo
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.installed import ROOT, program, run
from tests.support.product.manual import examples
from tests.support.product.services import Running


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(tmp_path, source):
    copy, home = tmp_path / "source", tmp_path / "venv"
    for package in ("pacspress", "service", "workers"):
        shutil.copytree(ROOT / package, copy / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    venv.create(home)
    # Dependencies are borrowed from this environment, by a path that does not lead to the checkout.
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "pip", "wheel", *offline, "-w", tmp_path, copy], check=True)
        (wanted,) = tmp_path.glob("*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
        for step in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
            run("git", "-C", copy, *step)
        wanted = f"git+{copy.as_uri()}"
    subprocess.run(
        [home / "bin/python", "-m", "pip", "install", *offline, "--ignore-installed", wanted], check=True
    )
    shutil.rmtree(copy)

    where = [home / "bin/python", "-c", "import service; print(service.__file__)"]
    assert Path(subprocess.check_output(where, cwd=tmp_path, env={}, text=True)).is_relative_to(home)
    assert (packages / "pacspress/py.typed").exists()
    library = "\n".join([*examples("python", "python"), "print(pacspress.__file__)"])
    printed = subprocess.check_output([home / "bin/python", "-c", library], cwd=tmp_path, env={}, text=True)
    assert printed.startswith("compressed")
    assert Path(printed.splitlines()[-1]).is_relative_to(home)
    with Running(tmp_path / "site", program=[home / "bin/pacspress"], env={"PYTHONPATH": ""}) as service:
        service.upload(demo.write_angiogram(tmp_path / "angiogram.dcm"), profile="auto")
        service.upload(demo.echo_loop(), profile="auto", preset="fast")
        assert [service.done(job)["fidelity"] for job in service.jobs()] == [
            "lossy",
            "diagnostically-lossless",
        ]
        assert "stylesheet" in service.get("/").text
        assert "SwaggerUIBundle" in service.get("/docs/swagger-ui-bundle.js").text

        write_instance(tmp_path / "image.dcm")
        script = "".join(examples("viewer", "sh")).replace("http://127.0.0.1:8080", service.url)
        variables = {"TOKEN": service.admin_token, "PATH": str(Path(program("curl")).parent)}
        printed = subprocess.check_output(["/bin/sh", "-ec", script], cwd=tmp_path, env=variables, text=True)
        assert printed.count('"outcome":"compressed"') == 2
        assert picture().tobytes() in (tmp_path / "plain.dcm").read_bytes()
