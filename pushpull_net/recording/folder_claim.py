"""Whether a run may write to a folder, and the lock that keeps others out of a live server's."""

import os
import shutil
import sys
from pathlib import Path

from pushpull_net.recording import folder_format as files
from topology_server.common.errors import InputError

# A run that was killed before it had written its run.json may leave these.
_TRACES_OF_A_START = {files.LOCK, files.RUN + files.DRAFT_SUFFIX}


class FolderLock:
    """The system releases it when the process ends, however that comes about."""

    def __init__(self, folder: Path) -> None:
        self._descriptor: int | None = os.open(folder / files.LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(self._descriptor)
        except (BlockingIOError, PermissionError):
            self.release()
            raise InputError(
                f"a server that is still running writes to {folder}; stop it, or choose another run folder"
            ) from None
        except OSError:
            pass  # Some network file systems have no locks, and a run there goes without.

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def make_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the run folder {folder} cannot be made: there is a file of that name")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError(f"the run folder {folder} cannot be written to")


def is_empty(folder: Path) -> bool:
    return all(path.name in _TRACES_OF_A_START for path in folder.iterdir())


def not_empty(folder: Path, cause: str = "") -> InputError:
    """`cause` says why a server cannot go on there."""
    because = f", and {cause}" if cause else ""
    remedy = ", or pass --overwrite to replace that run" if (folder / files.RUN).exists() else ""
    return InputError(f"{folder} is not empty{because}; choose another run folder{remedy}")


def require_replaceable(folder: Path, overwrite: bool) -> None:
    if not overwrite:
        raise not_empty(folder)
    try:
        files.read_description(folder)
    except InputError as error:
        raise InputError(f"nothing was overwritten, since {error}") from None


def remove_run(folder: Path) -> None:
    """Removes what a run and its report wrote. Whatever else the user keeps there stays."""
    figures = [path for kind in files.FIGURE_KINDS for path in folder.glob(f"{files.FIGURE_PREFIX}*.{kind}")]
    tables = (files.TRACE, files.ESTIMATES, files.PRIVATE, files.EVENTS, files.FAULTS, files.SOLVES)
    for path in [
        *figures,
        *(folder / name for name in (files.RESULT, files.ENDING, *tables, files.RESULTS, files.REPORT)),
    ]:
        path.unlink(missing_ok=True)
    if (folder / files.SCENARIO).is_dir():
        shutil.rmtree(folder / files.SCENARIO)
