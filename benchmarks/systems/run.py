"""Identifying systems, beside plain rivals: python benchmarks/systems/run.py FOLDER [cases]

FOLDER holds silverbox.csv and tanks.csv; `records.py` says what they are and where to get them.
Each fit runs in a new process with no cache. Its time includes the imports, but not reading the
record or scoring the fit.
"""

import compileall
import importlib
import json
import pickle
import subprocess
import sys
import time
import warnings
from pathlib import Path

HERE = Path(__file__).resolve().parent


def here(side, case):
    start = time.perf_counter()
    warnings.simplefilter("ignore")
    score = getattr(importlib.import_module(side), case)(pickle.load(sys.stdin.buffer))
    seconds = time.perf_counter() - start
    print(json.dumps({"seconds": seconds} | score()))


def in_a_new_process(side, case, record):
    command = [sys.executable, __file__, "--here", side, case]
    return json.loads(subprocess.check_output(command, input=pickle.dumps(record)))


def main(folder, *cases):
    sys.path.append(str(HERE.parent))
    import records
    import rivals
    from common import report

    # pip does this when it installs, and PYTHONDONTWRITEBYTECODE would keep a checkout from it.
    compileall.compile_dir(HERE.parents[1] / "otfpf_jax", quiet=1)
    rows = []
    for case in cases or records.OF_CASES:
        record = records.OF_CASES[case](folder)
        rows.append({"case": case} | in_a_new_process("ours", case, record))
        if hasattr(rivals, case):
            theirs = in_a_new_process("rivals", case, record)
            rows[-1] |= {f"rival's {name}": value for name, value in theirs.items()}
            rows[-1]["times as long"] = rows[-1]["seconds"] / theirs["seconds"]
        print(rows[-1], flush=True)
    report("systems", rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    here(*sys.argv[2:]) if sys.argv[1] == "--here" else main(*sys.argv[1:])
