"""The efficiency, time and memory of `allocate`: python benchmarks/plans.py [SEEDS]

The figures for R's blocksdesign are quoted from an earlier run on the same kind of machine. This script does not
run it.
"""

import resource
import statistics
import sys
import time

import numpy as np
import pandas as pd

import errorstrata as es

NESTED, CROSSED = "Rep/Row/Col", "Rep/(Row*Col)"
# Entries, replicates, rows, columns and blocks; then blocksdesign's A-efficiency and CPU seconds.
CASES = [
    (24, 3, 6, 4, NESTED, 0.730159, 0.7),
    (100, 3, 10, 10, NESTED, 0.88, 0.02),
    (200, 2, 20, 10, NESTED, 0.824797, 0.6),
    (1_000, 2, 50, 20, NESTED, 0.905522, 20),
    (24, 3, 4, 6, CROSSED, 0.592330, 2.8),
    (25, 3, 5, 5, CROSSED, 0.623447, 2.9),
    (100, 3, 10, 10, CROSSED, 0.771778, 3.8),
]


def efficiency(book: pd.DataFrame, blocks: str) -> float:
    """From the analysis, which shares no arithmetic with the search."""
    assert not book.duplicated(["Rep", "Entry"]).any()
    line = es.Design("Entry", book, blocks=blocks).skeleton.query("source == 'Entry'").iloc[-1]
    assert line.df == book["Entry"].nunique() - 1
    return float(line.efficiency)


def main(seeds: int) -> None:
    print("| entries x replicates | a replicate | worst | median | CPU s | blocksdesign, quoted | its CPU s, quoted |")
    print("|---|---|" + "---:|" * 5)
    for entries, replicates, rows, columns, blocks, quoted, quoted_seconds in CASES:
        found, seconds = [], []
        for seed in range(1, seeds + 1):
            start = time.process_time()
            book = es.allocate(
                {"Entry": entries}, {"Rep": replicates, "Row": rows, "Col": columns}, blocks=blocks, seed=seed
            )
            seconds.append(time.process_time() - start)
            found.append(efficiency(book, blocks))
        layout = f"blocks of {columns}" if blocks == NESTED else f"{rows} rows x {columns} columns"
        print(
            f"| {entries:,} x {replicates} | {layout} | {min(found):.6f} | {np.median(found):.6f} "
            f"| {statistics.median(seconds):.2f} | {quoted:.6f} | {quoted_seconds} |",
            flush=True,
        )
    # Linux counts in kilobytes, and macOS in bytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"\nThe process's peak memory was {peak:.0f} MB.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
