import json

import pytest

from bignpm._cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and return its exit code, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            code = main(command.split())
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def result(run):
    def result(command):
        code, output, messages = run(command + " --json")
        assert code == 0, messages
        return json.loads(output)

    return result
