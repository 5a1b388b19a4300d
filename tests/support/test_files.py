import io
import sys
from pathlib import Path

import pytest

from wfl_lightning import InputError
from wfl_lightning.support import files


def test_reading_asks_for_little_memory_and_keeps_to_its_limit(monkeypatch):
    asked = []

    class Noting(io.BytesIO):
        def read(self, size):
            asked.append(size)
            return super().read(size)

    monkeypatch.setattr(Path, "open", lambda path, mode: Noting(bytes(int(path.name))))
    assert len(files.read_bytes(Path("32"), 4096)) == 32
    assert len(files.read_bytes(Path(str(2**21)), 2)) == 2**21
    with pytest.raises(InputError, match="limit of 2 MB"):
        files.read_bytes(Path(str(2**21 + 1)), 2)
    assert max(asked) <= 2**20


def test_on_windows_a_file_that_is_being_read_is_replaced_a_moment_later(monkeypatch):
    replace, refusals = Path.replace, [PermissionError(13, "in use")] * 2

    def in_use(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(Path, "replace", in_use)
        files.write_atomically(Path("summary.json"), "new")
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("summary.json", "new")]


@pytest.mark.parametrize(
    ("platform", "path", "quoted"),
    [("win32", r"D:\runs\a", r"D:\runs\a"), ("win32", r"my runs\a=1", r'"my runs\a=1"'), ("linux", "a $b", "'a $b'")],
)
def test_a_hint_quotes_a_path_as_the_systems_shell_reads_it(monkeypatch, platform, path, quoted):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        found = files.for_the_shell(path)
    assert found == quoted


def test_a_table_keeps_text_from_becoming_a_formula():
    files.write_csv(Path("a.csv"), ["=name", "a,b"], [[-1.5, None], ["@x", 2]])
    assert Path("a.csv").read_bytes() == b"'=name,\"a,b\"\n-1.5,\n'@x,2\n"
