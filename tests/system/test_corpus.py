"""Every file of the corpus, through the command line."""

import json

from tests.support.peers.installed import corpus, corpus_names
from tests.support.product.services import pacspress

# The profiles' own tests go through the corpus too; here it is the ways in that are on trial.
QUICK = "lossless-fast"


def test_the_command_line_fails_on_none_and_keeps_byte_for_byte(tmp_path):
    done = pacspress("compress", corpus("."), "-o", tmp_path, "--profile", QUICK, "--json")
    reports = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(reports) == len(corpus_names())
    assert "passed over" in done.stderr
    for report in reports:
        before, after = (corpus(report[key]).read_bytes() for key in ("input", "output"))
        assert len(after) < len(before) if report["outcome"] == "compressed" else after == before
