import pytest

from otfpf_jax._cli.main import main


@pytest.fixture
def otfpf(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        return main([str(x) for x in arguments]), *capsys.readouterr()

    return call
