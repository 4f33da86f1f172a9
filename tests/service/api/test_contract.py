import json
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.inputs.instances import write_instance
from tests.support.peers.installed import ROOT, program, run
from tools import generate

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
HOOKS = """
import schemathesis

@schemathesis.serializer("multipart/related", "application/dicom", "application/zip")
def as_bytes(context, value):
    return str(value).encode(errors="replace")
"""


def test_schemathesis_finds_no_fault_against_the_published_document(serve, tmp_path):
    service = serve(f'destinations.folder.url = "file://{tmp_path}/out"')
    job = service.settled(service.upload(write_instance(tmp_path / "in.dcm")))
    known = {"id": job["id"], "name": "folder", "study": job["study_instance_uid"]}
    # Mostly the names of things that exist, so that requests get past the look-up.
    lists = "".join(f'dictionaries.{key}.values = ["{value}"]\n' for key, value in known.items())
    uses = "".join(f'"path.{key}" = {{ dictionary = "{key}", probability = 0.8 }}\n' for key in known)
    (tmp_path / "schemathesis.toml").write_text(f"{lists}[parameters]\n{uses}")
    (tmp_path / "hooks.py").write_text(HOOKS)
    command = [Path(sys.executable).with_name("schemathesis"), "run", ROOT / "openapi/openapi.json"]
    command += ["--url", service.url, "--checks", CHECKS, "--phases", "fuzzing", "--max-examples", "15"]
    command += ["--header", f"Authorization: Bearer {service.admin_token}"]
    command += [
        "--seed",
        "1",
        "--suppress-health-check",
        "all",
        "--generation-with-security-parameters",
        "false",
    ]
    env = service.env | {"NO_PROXY": "*", "SCHEMATHESIS_HOOKS": "hooks"}
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr
    assert '"level": "error"' not in service.log


ROUND_TRIP = """
import io, json, pathlib, sys
from client import AuthenticatedClient
from client.api.jobs import upload
from client.api.one_call import compress, restore
from client.types import File

url, token, path = sys.argv[1:]
client = AuthenticatedClient(url, token, httpx_args={"trust_env": False})
data = pathlib.Path(path).read_bytes()
small = compress.sync_detailed(client=client, body=File(io.BytesIO(data)), profile="archive")
assert json.loads(small.headers["Pacspress-Report"])["output_bytes"] == len(small.content) < len(data)
assert restore.sync(client=client, body=small.parsed, original=True).payload.read() == data
assert compress.sync(client=client, body=File(io.BytesIO(data[:-9]))).status == 400
print(upload.sync(client=client, body=File(io.BytesIO(data)), wait=100).jobs[0].state)
"""


def test_a_client_generated_from_the_document_does_the_round_trip(service, tmp_path):
    (tmp_path / "settings.json").write_text('{"post_hooks": []}')  # those only format the code
    arguments = [
        "--meta",
        "none",
        "--output-path",
        tmp_path / "client",
        "--config",
        tmp_path / "settings.json",
    ]
    run("openapi-python-client", "generate", "--path", ROOT / "openapi/openapi.json", *arguments)
    # The client's own dependencies are in the generator's environment.
    python = Path(program("openapi-python-client")).resolve().with_name("python")
    command = [
        python,
        "-c",
        ROUND_TRIP,
        service.url,
        service.admin_token,
        write_instance(tmp_path / "in.dcm"),
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.stderr, done.stdout) == ("", "done\n")


def test_a_stale_document_fails_the_check(tmp_path):
    shutil.copytree(ROOT / "openapi", tmp_path / "openapi")
    assert generate.main(["--check"], tmp_path) == 0
    document = json.loads((tmp_path / "openapi/openapi.json").read_text())
    del document["paths"]["/healthz"]
    (tmp_path / "openapi/openapi.json").write_text(json.dumps(document, indent=1) + "\n")
    assert generate.main(["--check"], tmp_path) == 1
