"""Run every example, and every Python block of the README and the manual."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]


def write_downloads(folder):
    """Made-up files in the layouts of the downloads that the manual reads."""
    days = pd.bdate_range("1980-01-01", "2017-12-31")
    walk = np.random.default_rng(0).standard_t(3, len(days)).cumsum()
    quotes = pd.Series(2 + 0.004 * walk, days).round(4).astype(str).mask(days.day == 25, ".")
    for name in ("DTB3", "DEXUSUK"):
        quotes.rename(name).to_csv(folder / f"{name}.csv", index_label="DATE")
    (folder / "GSPC.csv").write_text("Date,Adj Close\n2000-01-03,1.0\n")
    (folder / "F-F_Research_Data_Factors.CSV").write_text(
        "a\nb\n\n,RF\n200001,  0.1\n\n Annual\n,RF\n  2000,  1.0\n"
    )
    (folder / "BBEX3.D.USD.EUR.BB.AC.000.csv").write_text(
        '"";rate;flag\n' + "note;x;\n" * 8 + "2000-01-03;1,5;\n2000-01-04;.;none\n"
    )


def run(title, folder, *arguments):
    print(title, flush=True)
    settings = {**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=settings,
        capture_output=True,
        encoding="utf-8",
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    print(done.stderr, end="")
    return done.stdout


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    write_downloads(folder)
    printed = {}
    for script in sorted(ROOT.glob("examples/*.py")):
        printed[script.stem] = run(
            script.name, folder, script, *["DEXUSUK.csv"] * (script.stem == "dollar_pound")
        )
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
        if blocks:
            (folder / "page.py").write_text("\n".join(blocks), encoding="utf-8")
            run(page.name, folder, "page.py")

shown = re.search(
    r"^```text\n(.*?)^```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S | re.M
)[1]
if shown.strip() not in printed["quickstart"]:
    sys.exit("The summary in README.md is not the one that examples/quickstart.py prints.")
