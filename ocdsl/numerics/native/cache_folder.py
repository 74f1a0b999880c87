"""Where machine code is kept between runs. A failure here only means that the code is compiled again."""

import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs


def read(name: str) -> bytes | None:
    """A kept file. The preferred folder is read even if it cannot be written, as in a container's image."""
    with suppress(OSError):
        return (_preferred()[0] / name).read_bytes()
    with suppress(OSError):
        return (cache_folder() / name).read_bytes()
    return None


def write(name: str, data: bytes) -> None:
    """Keep a file. It is renamed into place, so that processes may fill the folder at the same time."""
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=cache_folder(), delete=False) as partial:
            partial.write(data)
        os.chmod(partial.name, 0o644)  # an image's cache is often read by another user
        os.replace(partial.name, cache_folder() / name)


def _preferred() -> list[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    own = platformdirs.user_cache_path("ocdsl") / "kernels"
    return [Path(chosen, "ocdsl"), own] if chosen else [own]


@cache
def cache_folder() -> Path:
    """The first that can be written of NUMBA_CACHE_DIR, the user's cache folder and a temporary one."""
    for folder in _preferred():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows the temporary folder is private
    folder = Path(tempfile.gettempdir(), f"ocdsl-kernels-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    # The files hold code, so a folder that someone else has prepared is not used.
    private = user is None or (folder.lstat().st_uid == user and not folder.lstat().st_mode & 0o077)
    return folder if private else Path(tempfile.mkdtemp(prefix="ocdsl-kernels-"))
