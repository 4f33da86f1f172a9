"""A sandbox whose work can be called off."""

from typing import Any

from workers.sandbox.process import Sandbox, SandboxError


class StoppedError(Exception):
    """The work was called off. It is no `SandboxError`, so that nothing falls back and tries again."""


class StoppableSandbox(Sandbox):
    stopped = False
    failures = 0
    """Calls that crashed or hung by themselves."""

    def stop(self) -> None:
        """End the current call and refuse further ones, until `stopped` is cleared. For any thread."""
        self.stopped = True
        self.kill()

    def start(self) -> None:
        if not self.stopped:
            super().start()
        if self.stopped:
            raise StoppedError

    def call(self, function: str, *arguments: object, stall_seconds: float = 300) -> Any:
        try:
            return super().call(function, *arguments, stall_seconds=stall_seconds)
        except SandboxError:
            if self.stopped:
                raise StoppedError from None
            self.failures += 1
            raise
