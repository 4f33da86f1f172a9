"""`pacspress health`."""

import socket

import typer

from service.cli.common import ConfigFile, DataFolder, fail, site_config


def health(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Exit 0 if this machine's processes are alive: for containers."""
    from redis import RedisError

    from workers.tasks import broker, presence

    try:
        alive = presence.alive(broker.client(site_config(config_file, data)))
    except RedisError:
        fail("the broker does not answer")
    names = [process.name for process in alive if process.host == socket.gethostname()]
    typer.echo("\n".join(names) or fail("no process on this machine has a heartbeat"))
