"""What a job will ask of the service, as a dry run reports it."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from seamcube.batch.report import size_text


class Cost(NamedTuple):
    part: str
    requests: int
    bytes: int  # to download, before any compression
    tasks: int = 0


def dry_run_report(costs: Iterable[Cost]) -> pd.DataFrame:
    """Print the costs with their total, and return them as a row for each part."""
    table = pd.DataFrame(list(costs), columns=Cost._fields)
    total = [("Total", *table.iloc[:, 1:].sum())] if len(table) > 1 else []
    rows = [
        (part, f"{requests:,}", size_text(float(size)), f"{tasks:,}")
        for part, requests, size, tasks in [*table.itertuples(index=False), *total]
    ]
    width = max(len(row[0]) for row in rows)
    for part, *numbers in [("", "Requests", "Download", "Tasks"), *rows]:
        print(part.ljust(width), *(each.rjust(10) for each in numbers))
    print("This was a dry run: it listed the images, and fetched, started and wrote nothing.")
    return table
