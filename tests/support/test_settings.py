from pathlib import Path

import pytest

from wfl_lightning import InputError
from wfl_lightning.support import settings


def read(content):
    Path("own.yaml").write_bytes(content)
    return settings.read_yaml(Path("own.yaml"))


@pytest.mark.parametrize(
    ("content", "warned"),
    [
        ("name: Größe – 2".encode("cp1252"), ["Größe"]),
        (b"# \xe9\n" + "name: Größe – 2".encode(), ["Größe"]),
        ("```yaml\nname: Größe – 2\n```\n".encode(), []),
    ],
)
def test_a_guessed_code_page_is_said(monkeypatch, content, warned):
    words = []
    monkeypatch.setattr(settings.logger, "warning", lambda text, path, word: words.append(word))
    assert read(content) == {"name": "Größe – 2"}
    assert words == warned


def test_comments_may_be_in_any_code_page():
    assert read("# 実験の設定、その一\nrounds: 3".encode("cp932")) == {"rounds": 3}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name: опыт".encode("cp1251"), "Save it as UTF-8"),
        (b"data:\n\troot: x", "line 2.*not tabs"),
        (rb'root: "C:\Users"', "single quotes"),
    ],
)
def test_what_cannot_be_read_says_why(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)
