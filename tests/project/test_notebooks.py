import itertools
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import PROJECT

CHECKS = {
    "1_your_model_and_data": "assert trainer.global_step < 300 and accuracy > 0.9\n"
    "assert abs(accuracy - best.best_model_score) < 1e-6",
    "2_one_round_by_hand": "assert error < 0.1 and abs(objective_gap) < 1e-6",
    "3_your_own_scheme": "theirs, ours = results.values()\n"
    "assert theirs['train/loss'][1] == ours['train/loss'][1]\n"
    "assert (ours['devices/selected'] == 5).all() and theirs['G/total'][1] < ours['G/total'][1]",
    "4_from_a_sweep_to_a_figure": "means = 100 * scores.groupby(['scheme', 'channel.snr_db']).mean().to_numpy()\n"
    "assert len(runs) == 80 and abs(means - figure.numbers['Mean']).max() < 1e-9\n"
    "assert figure._repr_png_().startswith(b'\\x89PNG') and 'matplotlib.pyplot' not in sys.modules",
    "5_error_against_snr_and_a_convex_gap": "errors = mse.numbers.set_index('Scheme')['Mean']\n"
    "assert (errors['MSE-optimal'].to_numpy() < errors['InvertTheStrong'].to_numpy()).all()\n"
    "assert gap.axes[0].get_yscale() == 'log' and len(gap.numbers) == 3 * 3",
}
SHORTER = {"--draws=10000": "--draws=20", "[0, 10, 20, 30]": "[0, 20]", "--rounds=300": "--rounds=3", "0-49": "0"}


@pytest.mark.parametrize("path", sorted((PROJECT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs_and_shows_what_it_says(path):
    notebook = nbformat.read(path, as_version=4)
    for cell, (long, short) in itertools.product(notebook.cells, SHORTER.items()):
        cell.source = cell.source.replace(long, short)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.stem]))
    NotebookClient(notebook, timeout=400).execute()
    fits = {"1": 1, "2": 0, "3": 2, "4": 0, "5": 0}[path.stem[0]]
    assert len(list(Path().glob("wandb/offline-run-*"))) == fits
