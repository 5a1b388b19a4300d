"""Markdown tables, and the cells that hold scores."""

from scipy import stats


def row_of(cells):
    return "|" + "".join(f" {cell} |" if cell != "" else " |" for cell in cells)


def print_row(*cells):
    """Print it at once, so that an interrupted benchmark keeps what it has measured."""
    print(row_of(cells), flush=True)


def print_header(*titles):
    print()
    print_row(*titles)
    print_row(*("---" for _ in titles))


def markdown(header, rows):
    return "".join(f"{row_of(row)}\n" for row in (header, ["---"] * len(header), *rows))


def mean_and_spread(scores):
    if scores.isna().any():
        return lacking(scores)
    return f"{scores.mean():.2f} ± {scores.std():.2f}" if len(scores) > 1 else f"{scores.mean():.2f}"


def lacking(scores):
    """A mean over the other seeds would flatter the scheme."""
    return f"{scores.isna().sum()} of {len(scores)} seeds without a score"


def difference(scores, others):
    """Paired by seed, and bold if its 95% interval excludes zero."""
    points = scores - others
    if points.isna().any():
        return lacking(points)
    low, high = stats.ttest_1samp(points, 0).confidence_interval(0.95)
    mean = f"{points.mean():+.2f}"
    return f"{f'**{mean}**' if low * high > 0 else mean} ({low:.2f} to {high:.2f})".replace("-", "−")
