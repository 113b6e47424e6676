"""Write the names and arguments of a release, with that release installed.

Run it from the project's root as ``python -m tests.data.write_released_interface``, on the lowest
statsmodels allowed, so that the inherited names are those of every version.
"""

import json
from pathlib import Path

import sm_cgmm as cg
from tests.interface import describe

with open(Path(__file__).parent / f"interface_{cg.__version__}.json", "x") as file:
    sections = [
        f'"{section}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for section, entries in describe().items()
    ]
    file.write("{\n" + ",\n".join(sections) + "\n}\n")
