"""read_table beside pandas.read_csv, in CPU time and added peak memory: python benchmarks/reading.py [MEGABYTES]

Each reading runs in a new process, three times in turns, and the least is shown. It needs Linux, for /proc.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import errorstrata as es

BYTES_A_ROW = 32


def trial(rows: int) -> pd.DataFrame:
    generator, unit = np.random.default_rng(1), np.arange(rows)
    return pd.DataFrame(
        {
            "block": unit // 100 + 1,
            "variety": np.array([f"V{number}" for number in range(10)], dtype=object)[unit // 10 % 10],
            "dose": unit % 10 * 0.5,
            "plants": generator.integers(150, 250, rows),
            "height": generator.normal(90, 9, rows).round(1),
            "yield": generator.normal(60, 8, rows).round(5),
        }
    )


def files(rows: int) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each file's name and text, and what pandas must be told to read it."""
    data = trial(rows)
    plain = data.to_csv(index=False)
    yield "plain", plain, {}
    continental = "Trial 7\n\n" + plain.replace(",", ";").replace(".", ",")
    yield "a title, semicolons, decimal commas", continental, {"sep": ";", "decimal": ",", "skiprows": 2}
    gappy = data.assign(**{"yield": data["yield"].mask(data.index % 50 == 7)})
    yield "quoted labels, 2% `NA`", re.sub(r"V\d", r'"\g<0>"', gappy.to_csv(index=False, na_rep="NA")), {}
    yield "one word among the numbers", plain + "1,V1,0.5,200,90.1,lost\n", {}
    named = data[: rows * 3 // 4].assign(plot=lambda part: "P" + part.index.astype(str))
    yield "a name for each plot", named.to_csv(index=False), {}
    yield "17 digits", data[: rows * 3 // 4].assign(height=lambda part: part["yield"] / 7).to_csv(index=False), {}
    wide = pd.DataFrame(np.random.default_rng(2).normal(size=(rows // 2000, 10_000)).round(3)).add_prefix("gene")
    yield "10,000 columns", wide.to_csv(index=False), {}


def kilobytes(field: str) -> int:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(reader: str, path: str, options: str) -> None:
    warnings.simplefilter("ignore")
    before, start = kilobytes("VmRSS"), time.process_time()
    es.read_table(path) if reader == "errorstrata" else pd.read_csv(path, **json.loads(options))
    print(time.process_time() - start, (kilobytes("VmHWM") - before) / 1000)


def compare(megabytes: float) -> None:
    print("| file | MB | seconds | times pandas | peak MB | times pandas |\n|---|" + "---:|" * 5)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.csv"
        for name, text, options in files(int(megabytes * 1e6 / BYTES_A_ROW)):
            path.write_text(text)
            commands = [
                [sys.executable, __file__, reader, path, json.dumps(options)] for reader in ("errorstrata", "pandas")
            ]
            runs = [[subprocess.check_output(command).split() for command in commands] for _ in range(3)]
            (seconds, memory), (peer_seconds, peer_memory) = np.array(runs).astype(float).min(axis=0)
            figures = f"{seconds:.2f} | {seconds / peer_seconds:.1f} | {memory:.0f} | {memory / peer_memory:.1f}"
            print(f"| {name} | {len(text) / 1e6:.0f} | {figures} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        measure(*sys.argv[1:])
    else:
        compare(float(sys.argv[1]) if sys.argv[1:] else 45)
