"""A digest changes with what a source holds, and with nothing else."""

import gzip
import importlib.util
import os
import runpy
import shutil
import sys
import zipfile
from pathlib import Path

import pytest
import scipy.io

from tests.helpers import PROJECT, TINY
from wfl_lightning.runs import sources
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.identity import Source, tell_versions_apart
from wfl_lightning.runs.sources import Digests, SourceKeeper, changed_sources, file_digest, find_sources, read_sources
from wfl_lightning.support.own_code import Module, format_3_digest, imported_files, watch_executed_files

PACKAGE = {
    "lab/__init__.py": "",
    "lab/schemes/ours.py": "import torch\nfrom . import near\ndef later():\n    from ..tools import far\n",
    "lab/schemes/near.py": "from lab.schemes import ours\nraise SystemExit\n",
    "lab/tools/far.py": "import importlib\nimportlib.import_module('loose_file')\n",
    "loose_file.py": "",
    "lab/unused.py": "",
}


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(content)


@pytest.mark.parametrize("edited", PACKAGE)
def test_for_format_3_code_counts_if_an_import_statement_names_it_and_is_never_run(edited):
    write(PACKAGE)
    before = format_3_digest("lab.schemes.ours.Scheme")
    write({edited: f'"""A docstring."""\r\n\r\n# A comment.\r\n{PACKAGE[edited]}'})
    assert format_3_digest("lab.schemes.ours.Scheme") == before
    write({edited: f"{PACKAGE[edited]}RATE = 2\n"})
    assert (format_3_digest("lab.schemes.ours.Scheme") == before) == (edited == "lab/unused.py")


def test_the_digest_of_format_3_is_the_one_that_its_release_wrote():
    write(PACKAGE)
    assert format_3_digest("lab.schemes.ours.Scheme").startswith("9c3e82989ce941f4")


LOADERS = {
    "by a computed name": "import importlib\nimportlib.import_module('.'.join(['parts', 'used']))",
    "through sys.path": "import sys\nsys.path.insert(0, 'parts')\nimport used",
    "by its file": "import runpy\nrunpy.run_path('parts/used.py')",
    "when it is called": "def later():\n    import parts.used",
}


@pytest.fixture
def imports_are_undone(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    yield
    for name in ("entry", "parts", "parts.used", "used"):
        sys.modules.pop(name, None)


@pytest.mark.usefixtures("imports_are_undone")
@pytest.mark.parametrize("loader", LOADERS)
def test_the_files_that_were_imported_count_and_no_others(loader, monkeypatch):
    never = "\ndef never():\n    import parts.unused\n"
    write({"a/entry.py": LOADERS[loader] + never, "a/parts/used.py": "RATE = 1", "a/parts/unused.py": ""})
    write({"a/used.py": "# of the same name, and not imported"})
    monkeypatch.chdir("a")
    sys.path.append(os.getcwd())
    watch_executed_files()
    entry, settings = importlib.import_module("entry"), {"power": "entry.Rule"}
    keeper = SourceKeeper(RunFolder(Path("run")), settings)
    keeper.record()
    getattr(entry, "later", int)()
    keeper.update()

    # The check is another process's, on a copy of the project.
    sys.path.remove(os.getcwd())
    del sys.modules["entry"]
    shutil.copytree(".", "../b")
    monkeypatch.chdir("../b")

    def changes(files):
        write(files)
        return list(changed_sources(read_sources(RunFolder(Path("run"))), settings, Digests()).values())

    assert changes({"parts/unused.py": "RATE = 2", "parts/used.py": '"""Words."""\nRATE = (1)  # more'}) == []
    assert changes({"parts/used.py": "RATE = 2"}) == ["parts/used.py in the code behind entry.Rule (power)"]


def test_a_file_that_is_run_counts_in_a_project_inside_pythons_own_folder(monkeypatch):
    write({"rule.py": ""})
    monkeypatch.setattr(sys, "prefix", os.getcwd())
    watch_executed_files()
    runpy.run_path(os.path.abspath("rule.py"))
    assert os.path.abspath("rule.py") in imported_files()


def test_listing_the_imports_does_not_run_a_lazy_module(monkeypatch):
    write({"optional.py": "raise ImportError"})
    spec = importlib.util.spec_from_file_location("optional", "optional.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "optional", module)
    importlib.util.LazyLoader(spec.loader).exec_module(module)
    assert imported_files()[os.path.abspath("optional.py")] == "optional"


def test_only_a_module_that_two_runs_share_sets_them_apart():
    def versions(*runs):
        modules = [tuple(Module(name, name, digest) for name, digest in run.items()) for run in runs]
        marked = tell_versions_apart([({"power": "own.A"}, {"power": Source("code", "0", own)}) for own in modules])
        return [marked.index(settings) for settings in marked]

    assert versions({"own": "1"}, {"own": "1", "lazy": "2"}, {}) == [0, 0, 0]
    assert versions({"zoo": "1"}, {"zoo": "2"}, {"zoo": "1", "lazy": "3"}) == [0, 1, 0]


def test_a_file_for_each_seed_is_one_version_until_one_of_them_changes():
    def run(seed, digest):
        return {"seed": seed, "data.dataset": "t${seed}.csv"}, {"data.dataset": Source("file", digest)}

    assert ["data.content" in settings for settings in tell_versions_apart([run(0, "a"), run(1, "b")])] == [False] * 2
    assert [settings["data.content"] for settings in tell_versions_apart([run(0, "a"), run(0, "b")])] == ["a", "b"]


def test_libraries_and_other_text_are_no_code():
    assert {format_3_digest(path) for path in ("torch.nn.Linear", "wfl_lightning.learning.MLP", "os.sep", "a.b")} == {
        None
    }


def test_a_folder_counts_by_its_names_and_contents():
    write({"a/cats/1.png": "x", "a/dogs/2.png": "y"})
    shutil.copytree("a", "b")
    os.utime("b/cats/1.png", (0, 0))
    write({"b/.DS_Store": "z"})
    Path("b/cats/loop").symlink_to("..")
    digests = [file_digest(Path("a"))]
    assert file_digest(Path("b")) == digests[0]
    for change in (lambda: write({"b/cats/1.png": "z"}), lambda: Path("b/dogs/2.png").rename("b/cats/2.png")):
        change()
        digests.append(file_digest(Path("b")))
    assert len(set(digests)) == 3


def test_the_date_inside_a_file_does_not_count(monkeypatch):
    for name, year, value in (("a", 2001, 1), ("b", 2002, 1), ("c", 2002, 2)):
        with zipfile.ZipFile(f"{name}.npz", "w") as archive:
            archive.writestr(zipfile.ZipInfo("h.npy", (year, 1, 1, 0, 0, 0)), str(value))
        monkeypatch.setattr("time.asctime", lambda year=year: str(year))
        scipy.io.savemat(f"{name}.mat", {"h": value})
    for suffix in ("npz", "mat"):
        first, later, other = (Path(f"{name}.{suffix}") for name in "abc")
        assert first.read_bytes() != later.read_bytes()
        assert file_digest(first) == file_digest(later) != file_digest(other)


def test_of_huge_data_only_evenly_spaced_blocks_are_read(monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 1)
    monkeypatch.setattr(sources, "MAX_BYTES", 3)

    def digest(text):
        write({"big/a": text[:4], "big/b": text[4:]})
        return file_digest(Path("big"))

    assert [at for at in range(9) if digest("." * at + "x" + "." * (8 - at)) != digest("." * 9)] == [0, 3, 6]


def test_only_inputs_are_sources():
    write(dict.fromkeys(("model/a.pt", "photos/1.png", "saved/a.ckpt", "h.csv", "w.pt", "reader.py"), ""))
    settings = {
        "data.dataset": [{"class_path": "reader.Photos", "init_args": {"where": "photos", "root": "."}}],
        "model.initial_weights": "w.pt",
        "aggregation.send": "model",
        "channel.export": "h.csv",
        "name": "h.csv",
        "trainer.callbacks": [{"class_path": "lightning.Callback", "init_args": {"dirpath": "saved"}}],
    }
    found = find_sources(settings, Path("runs/a"), Digests())
    assert set(found) == {"data.dataset.0", "data.dataset.0.where", "model.initial_weights"}
    Path("w.pt").unlink()
    assert changed_sources(found, settings, Digests()) == {}


def test_a_named_data_set_counts_by_its_samples():
    sample = PROJECT / "wfl_lightning/data/sample"
    found = find_sources({"data.dataset": "mnist", "data.root": str(sample)}, Path("run"), Digests())
    write({"data/MNIST/notes.txt": "", "data/other/table.csv": ""})
    for packed in sample.glob("*.gz"):
        Path("data/MNIST", packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    moved = {"data.dataset": "mnist", "data.root": "data"}
    assert changed_sources(found, moved, Digests()) == {}
    images = Path("data/MNIST/t10k-images-idx3-ubyte")
    images.write_bytes(images.read_bytes()[:-1] + b"\xff")
    assert list(changed_sources(found, moved, Digests())) == ["data.root"]


@pytest.mark.parametrize("flags", ["--data.partition=shards --data.reserve.validation=0.1", "--config=privacy"])
def test_a_fit_takes_that_digest_from_the_data_that_it_has_loaded(wfl, monkeypatch, flags):
    root = str(PROJECT / "wfl_lightning/data/sample")
    expected = find_sources({"data.dataset": "mnist", "data.root": root}, Path("run"), Digests())["data.root"]
    monkeypatch.delattr(sources, "_data_digest")
    own_test_set = ["--data.dataset=mnist", f"--data.root={root}", "--data.test_dataset=null", "--model.engine=torch"]
    assert wfl("fit", *TINY, *own_test_set, *flags.split(), "--rounds=1", "--run_dir=a").status == 0
    assert read_sources(RunFolder(Path("a"))) == {"data.root": expected}
