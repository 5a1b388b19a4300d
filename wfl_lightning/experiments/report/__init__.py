"""From run folders to figures, tables and a page.

`runs.py` reads the folders into one DataFrame, with a row for each run. `groups.py` and `labels.py` give it the column
`group`, which is the same for runs that differ only in their seed. The functions of `scores.py`, `tables.py`,
`latex.py` and `figures.py` take that frame and a metric, and change neither. `comparison.py` chooses what to make,
and `files.py` writes it.
"""
