"""Print a pip constraint for each lower bound in setup.cfg, which pins it to that bound."""

import configparser
import re
from pathlib import Path

config = configparser.ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
required = config["options"]["install_requires"].split()
if unbounded := [line for line in required if ">=" not in line]:
    raise SystemExit(f"Give a lower bound in setup.cfg, as name>=version, for {unbounded}.")
optional = " ".join(config["options.extras_require"].values()).split()
for line in sorted({*required, *optional}):
    if bound := re.match(r"([\w.-]+).*>=([\w.]+)", line):
        print(f"{bound[1]}=={bound[2]}")
