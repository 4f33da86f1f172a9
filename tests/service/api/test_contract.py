import json
import shutil
import subprocess
import sys
from pathlib import Path

from tests.instances import write_instance
from tests.peers import ROOT
from tools import generate

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def test_schemathesis_finds_no_fault_against_the_published_document(serve, tmp_path):
    service = serve(f'destinations.folder.url = "file://{tmp_path}/out"')
    job = service.settled(service.upload(write_instance(tmp_path / "in.dcm")))
    known = {"id": job["id"], "name": "folder", "study": job["study_instance_uid"]}
    (tmp_path / "known.toml").write_text(
        "[parameters]\n" + "".join(f'"path.{k}" = "{v}"\n' for k, v in known.items())
    )
    for configuration in ([], ["--config-file", "known.toml"]):
        command = [
            Path(sys.executable).with_name("schemathesis"),
            *configuration,
            "run",
            ROOT / "openapi/openapi.json",
        ]
        command += ["--url", service.url, "--checks", CHECKS, "--phases", "fuzzing", "--max-examples", "12"]
        command += ["--seed", "1", "--suppress-health-check", "all"]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, env=service.env | {"NO_PROXY": "*"}
        )
        assert done.returncode == 0, done.stdout[-6000:] + done.stderr
    assert '"level": "error"' not in service.log


def test_a_stale_document_fails_the_check(tmp_path):
    shutil.copytree(ROOT / "openapi", tmp_path / "openapi")
    assert generate.main(["--check"], tmp_path) == 0
    document = json.loads((tmp_path / "openapi/openapi.json").read_text())
    del document["paths"]["/healthz"]
    (tmp_path / "openapi/openapi.json").write_text(json.dumps(document, indent=1) + "\n")
    assert generate.main(["--check"], tmp_path) == 1
