"""Writing a file so that a failure leaves the earlier one whole."""

import errno
import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any

from statsmodels.iolib.openfile import get_file_obj


def _write(content: bytes, target: Any) -> None:
    # statsmodels' opener, so that its `load` reads whatever it takes a name to mean.
    with get_file_obj(target, "wb") as file:
        file.write(content)


def write_pickle(value: Any, target: Any) -> None:
    """Pickle to an open file, or to a new file beside the path that is then renamed."""
    content = pickle.dumps(value, protocol=5)
    if not isinstance(target, str | Path):
        return _write(content, target)
    path = Path(os.path.realpath(target))
    if not path.parent.is_dir() or path.exists() and not path.is_file():
        return _write(content, target)
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(target))
    beside = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        beside.touch(exist_ok=False)
        if path.exists():
            shutil.copymode(path, beside)
        _write(content, beside if isinstance(target, Path) else str(beside))
        with beside.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(beside, path)
    finally:
        beside.unlink(missing_ok=True)
