"""`pacspress compile`."""

import typer

from service.cli.common import fail


def compile_codecs() -> None:
    """Compile all our codecs now, so that no job or viewer waits for that later."""
    from workers.sandbox import remote
    from workers.sandbox.process import Sandbox, SandboxError

    typer.echo("Compiling the codecs, which takes about a minute the first time ...", err=True)
    try:
        with Sandbox() as sandbox:
            count, folder = sandbox.call(remote.pipeline.precompile.compile_codecs)
    except (SandboxError, OSError) as error:
        fail(f"the codecs could not be compiled: {error}")
    if folder is None:
        fail("there is no folder in which to keep them: set NUMBA_CACHE_DIR to one that only you can write")
    typer.echo(f"Compiled {count} functions into {folder}" if count else f"All are compiled, in {folder}")
