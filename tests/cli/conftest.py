import json
from types import SimpleNamespace

import pytest

from torch_randkrylov.cli.main import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder; ``cli.fails`` expects one line that says ``words``."""
    monkeypatch.chdir(tmp_path)

    def call(line, *more):
        try:
            code = main([*line.split(), *more])
        except SystemExit as exit:
            code = exit.code
        out, err = capsys.readouterr()
        records = [json.loads(each) for each in out.splitlines()] if "--json" in line else None
        return SimpleNamespace(code=code, out=out, err=err, records=records)

    def run(line, *more):
        done = call(line, *more)
        assert done.code == 0, done.err
        return done

    def fails(line, words):
        before = sorted(tmp_path.rglob("*"))
        done = call(line)
        assert done.code != 0 and done.err.count("\n") == 1 and words in done.err, done.err
        assert sorted(tmp_path.rglob("*")) == before

    run.call, run.fails = call, fails
    return run
