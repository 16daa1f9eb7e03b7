import json

import pytest

from gpubsm._cli.main import main


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Solves a file with this content, and returns the JSON or the error line."""
    monkeypatch.chdir(tmp_path)

    def run(content, flags="--budget 2", name="input.txt"):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["solve", name, "--json", *flags.split()])
        out, run.said = capsys.readouterr()
        if status == 0:
            return json.loads(out)
        assert (status, out, run.said.count("\n")) == (2, "", 1)
        return run.said

    return run
