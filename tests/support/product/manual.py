"""The manual's examples, for tests to run."""

import re

from tests.support.peers.installed import ROOT


def examples(task, language):
    page = (ROOT / f"docs/tasks/{task}.md").read_text()
    found = re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)
    assert found
    return found
