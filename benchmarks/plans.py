"""The efficiency, time and memory of `allocate`: python benchmarks/plans.py [SEEDS]

R's blocksdesign (CRAN) makes the same plans with its default effort, if it is installed. RSCRIPT_BLOCKSDESIGN may name
another Rscript. Both programs' plans are judged by the same code.
"""

import io
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time

import numpy as np
import pandas as pd

import errorstrata as es

NESTED, CROSSED = "Rep/Row/Col", "Rep/(Row*Col)"
# Entries, replicates, rows, columns and blocks.
CASES = [
    (24, 3, 6, 4, NESTED),
    (100, 3, 10, 10, NESTED),
    (200, 2, 20, 10, NESTED),
    (1_000, 2, 50, 20, NESTED),
    (24, 3, 4, 6, CROSSED),
    (25, 3, 5, 5, CROSSED),
    (100, 3, 10, 10, CROSSED),
]
R_CODE = """
if (!requireNamespace("blocksdesign", quietly = TRUE)) quit()
v <- {entries}; r <- {replicates}; rows <- {rows}; columns <- {columns}
plots <- data.frame(Rep = gl(r, v), Row = gl(r * rows, columns), Col = factor(rep(1:r, each = v) * columns + 1:columns))
spent <- system.time(Entry <- if ({is_nested}) blocksdesign::blocks(v, r, list(r, rows), seed = 1)$Design$treatments
  else {{ d <- blocksdesign::design(gl(v, 1, v * r), plots, seed = 1)$Design; plots <- d[names(plots)]; d[[ncol(d)]] }})
write.csv(cbind(plots, Entry, seconds = sum(spent[1:2])), stdout(), row.names = FALSE)
"""


def by_blocksdesign(entries: int, replicates: int, rows: int, columns: int, blocks: str) -> str:
    """Its efficiency and its time, as two cells of the table."""
    sizes = {"entries": entries, "replicates": replicates, "rows": rows, "columns": columns}
    program = shutil.which(os.environ.get("RSCRIPT_BLOCKSDESIGN", "Rscript"))
    code = R_CODE.format(**sizes, is_nested="TRUE" if blocks == NESTED else "FALSE")
    printed = program and subprocess.run([program, "-e", code], capture_output=True, text=True, check=True).stdout
    if not printed:
        return "|"
    book = pd.read_csv(io.StringIO(printed))
    return f"{efficiency(book, blocks):.6f} | {book.seconds[0]:.2f}"


def efficiency(book: pd.DataFrame, blocks: str) -> float:
    """From the analysis, which shares no arithmetic with the search."""
    assert not book.duplicated(["Rep", "Entry"]).any()
    line = es.Design("Entry", book, blocks=blocks).skeleton.query("source == 'Entry'").iloc[-1]
    assert line.df == book["Entry"].nunique() - 1
    return float(line.efficiency)


def main(seeds: int) -> None:
    print("| entries x replicates | a replicate | worst | median | CPU s | blocksdesign | its CPU s |")
    print("|---|---|" + "---:|" * 5)
    for entries, replicates, rows, columns, blocks in CASES:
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
            f"| {statistics.median(seconds):.2f} | {by_blocksdesign(entries, replicates, rows, columns, blocks)} |",
            flush=True,
        )
    # Linux counts in kilobytes, and macOS in bytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"\nThe process's peak memory was {peak:.0f} MB.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
