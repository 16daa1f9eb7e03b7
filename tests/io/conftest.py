import json
from pathlib import Path

import pytest

from gpubsm._cli.main import main


class Runner:
    """Runs `gpubsm solve` on a file. `said` is what the last run wrote to standard error."""

    def __init__(self, capsys):
        self.capsys = capsys
        self.said = ""

    def __call__(self, content, flags="--budget 2", name="input.txt"):
        """Return the JSON result, or the error line. With no content, the file is not written."""
        if isinstance(content, str):
            content = content.encode()
        if content is not None:
            Path(name).write_bytes(content)
        status = main(["solve", name, "--json", *flags.split()])
        printed, self.said = self.capsys.readouterr()
        if status == 0:
            return json.loads(printed)
        assert status == 2
        assert printed == ""
        assert self.said.count("\n") == 1
        return self.said


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Return a `Runner` that works in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return Runner(capsys)
