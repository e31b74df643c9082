import numpy as np
import pytest

from missingdyn.cli import main


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == status, out + err
        if status:
            assert len(err.strip().splitlines()) == 1, err
        return out + err

    return run
