"""A real `pacspress serve`, on ports and in a folder of the test's own."""

import fcntl
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from tests.support.peers import installed

PACSPRESS = [sys.executable, "-P", "-m", "service"]
PATIENCE_SECONDS = 120


def environment(**variables):
    own = {name: value for name, value in os.environ.items() if not name.startswith("PACSPRESS_")}
    return own | {"PYTHONPATH": str(installed.ROOT)} | variables


def pacspress(*arguments, status=0, env=None, cwd=None):
    """Run a command to its end."""
    done = subprocess.run(
        [*PACSPRESS, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=environment(**env or {}),
        cwd=cwd,
        timeout=600,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def until(condition, seconds=PATIENCE_SECONDS):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} seconds"
        time.sleep(0.05)
    return value


class Client:
    """Talks to a service by HTTP and DIMSE.

    A request that names no token of its own gets the admin token from `data`. With `auth=None` it gets none.
    """

    def __init__(self, http_port, dicom_port, data=None, *, scheme="http", **options):
        self.http_port, self.dicom_port, self.data = http_port, dicom_port, data
        self.url = f"{scheme}://127.0.0.1:{http_port}"
        options = {"auth": self._authorised if data else None} | options
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE_SECONDS, trust_env=False, **options)

    @property
    def admin_token(self):
        return (self.data / "admin-token").read_text().strip()

    @property
    def authorization(self):
        """The header, for other clients than `http`."""
        return {"Authorization": f"Bearer {self.admin_token}"}

    def _authorised(self, request):
        if "Authorization" not in request.headers:
            with suppress(FileNotFoundError):  # the service is still starting
                request.headers.update(self.authorization)
        return request

    def is_ready(self):
        try:
            return self.http.get("/readyz", timeout=5).status_code == 200
        except httpx.TransportError:
            return False

    def get(self, path, **query):
        answer = self.http.get(path, params=query or None)
        assert answer.status_code == 200, answer.text
        return answer

    def post_file(self, path, **query):
        headers = {"Content-Type": "application/dicom"}
        return self.http.post("/api/v1/jobs", params=query, content=Path(path).read_bytes(), headers=headers)

    def upload(self, path, **query):
        answer = self.post_file(path, **query)
        assert answer.status_code == 202, answer.text
        return answer.json()["jobs"][0]

    def storescu(self, *paths, flags=(), check=True):
        return installed.run("storescu", "-v", *flags, "127.0.0.1", self.dicom_port, *paths, check=check)

    def jobs(self, **filters):
        found, cursor = [], ""
        while cursor is not None:
            page = self.get("/api/v1/jobs", limit=200, cursor=cursor, **filters).json()
            found, cursor = found + page["jobs"], page["next"]
        return found

    def job_when(self, job, condition):
        def look():
            now = self.get(f"/api/v1/jobs/{job['id']}").json()
            return now if condition(now) else None

        return until(look)

    def finished(self, job):
        return self.job_when(job, lambda now: now["state"] not in ("queued", "running"))

    def done(self, job):
        job = self.finished(job)
        assert job["state"] == "done", job["reason"]
        return job

    def settled(self, job):
        """The job, once it is done and none of its deliveries is pending."""
        self.done(job)
        return self.job_when(job, lambda now: all(d["state"] != "pending" for d in now["deliveries"]))

    def download(self, job, kind, path):
        path.write_bytes(self.get(f"/api/v1/jobs/{job['id']}/{kind}").content)
        return path


class Running(Client):
    """`config` is the TOML text. `options` go to httpx. Use it as a context manager, or through `serve`."""

    def __init__(self, folder, config="", *, env=None, workers=1, program=PACSPRESS, **options):
        super().__init__(installed.free_port(), installed.free_port(), folder / "data", **options)
        self.folder, self.config = folder, folder / "pacspress.toml"
        folder.mkdir(parents=True, exist_ok=True)
        self.config.write_text(config)
        self.env = environment(**env or {})
        self.command = [*program, "serve", "--config", self.config, "--data", self.data, "--workers", workers]
        self.command += ["--http-port", self.http_port, "--dicom-port", self.dicom_port]
        self.process = None

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()
        self.http.close()

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                list(map(str, self.command)),
                stdout=log,
                stderr=log,
                env=self.env,
                cwd=self.folder,
                start_new_session=True,
            )
        until(lambda: self.process.poll() is not None or self.is_ready())
        assert self.process.poll() is None, self.log
        return self

    def stop(self, number=signal.SIGTERM):
        """Signal the process group, as a terminal does, and give the exit status."""
        os.killpg(self.process.pid, number)
        return self.process.wait(PATIENCE_SECONDS)

    def kill(self):
        if self.process is None or self.process.poll() is not None:
            return
        everything = [psutil.Process(self.process.pid), *self.descendants()]
        for process in everything:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()
        until(lambda: not any(map(is_alive, everything)))

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def child(self, name):
        """`api`, `listener`, `worker-1`, `delivery` or `valkey`."""

        def look():
            for process in psutil.Process(self.process.pid).children():
                with suppress(psutil.Error):
                    title = " ".join(process.cmdline()).strip()
                    if is_alive(process) and (title == f"pacspress: {name}" or f"/{name}-server" in title):
                        return process
            return None

        return until(look)

    def freeze(self, process):
        """Suspend a process, at a moment when it does not hold the database's lock."""
        with (self.data / "jobs.lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            process.suspend()
            until(lambda: process.status() == psutil.STATUS_STOPPED)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def events(self, event):
        records = [json.loads(line) for line in self.log.splitlines() if line.startswith("{")]
        return [record for record in records if record["event"] == event]


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
