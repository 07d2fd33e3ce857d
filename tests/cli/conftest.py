import pytest

from torchsep.cli import main


@pytest.fixture
def torchsep(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and returns what it printed.

    With `error`, the command must fail with one line that holds that text.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")

    def run(line, error=None):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert (code != 0) == (error is not None), printed.err
        if error is not None:
            (message,) = [text for text in printed.err.splitlines() if "error" in text]
            assert error in message
            assert "Traceback" not in printed.err
        return printed.out + printed.err

    return run
