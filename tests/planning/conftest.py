import pytest

from gpjc_stream._cli.main import main


@pytest.fixture
def gpjc(capsys, monkeypatch, tmp_path):
    """Runs a command line in an empty folder, requires its status, and gives its output and its errors."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        found, (output, errors) = main(command.split()), capsys.readouterr()
        assert found == status, errors
        return output, errors

    return run
