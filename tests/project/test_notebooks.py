"""The notebooks run, and show what they say. They share one kernel, since importing torch costs more than they do."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell

from tests.helpers import PROJECT

# In the order of running. The first must find that nothing has imported pyplot.
CHECKS = {
    "4_from_a_sweep_to_a_figure": """
means = 100 * scores.groupby(['scheme', 'channel.snr_db']).mean().to_numpy()
assert len(runs) == 8 * 2 and abs(means - figure.numbers['Mean']).max() < 1e-9
assert figure._repr_png_().startswith(b'\\x89PNG') and 'matplotlib.pyplot' not in sys.modules
assert b'/FontFile2' in open('snr.pdf', 'rb').read()  # an embedded TrueType font
""",
    "5_error_against_snr_and_a_convex_gap": """
errors = mse.numbers.set_index('Scheme')['Mean']
assert (errors['MSE-optimal'].to_numpy() < errors['InvertTheStrong'].to_numpy()).all()
assert gap.axes[0].get_yscale() == 'log' and len(gap.numbers) == 3 * 3
""",
    "1_your_model_and_data": """
assert trainer.global_step < 300 and accuracy > 0.9
assert abs(accuracy - best.best_model_score) < 1e-6
""",
    "2_one_round_by_hand": "assert error < 0.1 and abs(objective_gap) < 1e-6",
    "3_your_own_scheme": """
theirs, ours = results.values()
assert theirs['train/loss'][1] == ours['train/loss'][1]
assert (ours['devices/selected'] == 5).all() and theirs['G/total'][1] < ours['G/total'][1]
""",
}
SHORTER = {
    "--draws=10000": "--draws=20",
    "[0, 10, 20, 30]": "[0, 20]",
    "--rounds=300": "--rounds=3, --model.engine=torch",
    "--rounds=10": "--rounds=2, --data.samples_per_device=20",
    "0-49": "0",
    "max_epochs=25": "max_epochs=2",
    "evaluate_every=1": "evaluate_every=1, engine='torch'",
    # The first sweep starts Python as written. These fork their runs from the kernel.
    '!"{sys.executable}" -m wfl_lightning sweep mse.yaml': "%wfl sweep mse.yaml",
    '!"{sys.executable}" -m wfl_lightning sweep gap.yaml': "%wfl sweep gap.yaml",
}
WFL_IN_THE_KERNEL = """
def wfl(line):
    import sys
    from wfl_lightning.cli.main import main
    from wfl_lightning.experiments import launch

    launch.is_untouched, sys.argv[1:] = lambda: True, line.split()
    assert main() == 0

get_ipython().register_magic_function(wfl)
"""


def shortened_cells(name):
    cells = nbformat.read(PROJECT / f"notebooks/{name}.ipynb", as_version=4).cells
    for cell in cells:
        for long, short in SHORTER.items():
            cell.source = cell.source.replace(long, short)
    return [new_code_cell(cell.source) for cell in cells if cell.cell_type == "code"]


def test_the_notebooks_run_and_show_what_they_say():
    assert CHECKS.keys() == {path.stem for path in PROJECT.glob("notebooks/*.ipynb")}
    cells = [new_code_cell(WFL_IN_THE_KERNEL)]
    for name, check in CHECKS.items():
        Path(name).mkdir()
        start_afresh = new_code_cell(f"%reset -f\n%cd {Path(name).resolve()}")
        cells += [start_afresh, *shortened_cells(name), new_code_cell(check)]
    NotebookClient(nbformat.v4.new_notebook(cells=cells), timeout=400).execute()

    wandb_runs = [len(list(Path(name).glob("wandb/offline-run-*"))) for name in sorted(CHECKS)]
    assert wandb_runs == [1, 0, 2, 0, 0]
