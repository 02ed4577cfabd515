"""The output folder. A command's files are staged, then moved into place together, and only ours are ever replaced."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from filelock import FileLock, Timeout

from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.entries import Outbox, write_atomically

__all__ = ["Output", "open_output"]

PRIVATE = ".conrad"
SCRATCH = "scratch"
MANIFEST = "files.json"
NEXT_MANIFEST = "files.next"
DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EPERM)


@dataclass(frozen=True, kw_only=True)
class _Moves:
    """What publishing a command's files takes. It is noted in a journal first, so that it can be finished later."""

    summary: str
    names: list[str]
    """The staged files."""
    stale: list[str]
    """The files of the command's last run that have no successor."""

    def dumps(self) -> bytes:
        return json.dumps({"summary": [self.summary], "names": self.names, "stale": self.stale}).encode()

    @classmethod
    def load(cls, journal: Path) -> "_Moves":
        plain = json.loads(journal.read_text())
        (summary,) = plain["summary"]
        return cls(summary=summary, names=_inside_folder(plain["names"]), stale=_inside_folder(plain["stale"]))


class Output:
    """`summary` names the JSON file that stands for the whole result: it is there only while all the rest is."""

    def __init__(self, folder: Path, summary: str) -> None:
        self.folder = folder
        self.summary = summary
        self.private = folder / PRIVATE
        self.staging = self.private / "staging"
        self.journal = self.private / "publishing.json"
        self.cache = Cache(self.private / "cache")

        if self.journal.exists():
            self._move(_Moves.load(self.journal))
        shutil.rmtree(self.staging, ignore_errors=True)
        self.require_ours([summary])
        self._require_writable(folder)

        shutil.rmtree(self.private / SCRATCH, ignore_errors=True)
        scratch = self.private / SCRATCH / uuid.uuid4().hex
        scratch.mkdir(parents=True)
        self.outbox = Outbox(scratch)

    def path(self, name: str) -> Path:
        """Where to write the file that will appear as `name`."""
        path = self.staging / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def within(self, name: str) -> "Output":
        """For writing the files of a subfolder."""
        inner = copy(self)
        inner.staging = self.staging / name
        return inner

    def write(self, name: str, content: str | bytes) -> None:
        self.path(name).write_bytes(content.encode() if isinstance(content, str) else content)

    def _manifest(self) -> dict[str, list[str]]:
        """The files that earlier commands wrote here, by their summary."""
        try:
            files = json.loads((self.private / MANIFEST).read_text())["files"]
            return {summary: _inside_folder(names) for summary, names in files.items()}
        except (FileNotFoundError, *archive.DAMAGE):
            return {}

    def owns(self, name: str) -> bool:
        """Whether an earlier command with this summary left a file of this name, in any subfolder."""
        written = self._manifest().get(self.summary, [])
        return any(file.endswith(name) and (self.folder / file).exists() for file in written)

    def require_ours(self, names: list[str]) -> None:
        """Stop if writing these files would replace anything of the user's."""
        ours = {name for written in self._manifest().values() for name in written}
        for name in names:
            path = self.folder / name
            obstacles = [parent for parent in path.parents if os.path.lexists(parent) and not parent.is_dir()]
            if os.path.lexists(path) and (name not in ours or path.is_dir()):
                obstacles.append(path)
            if obstacles:
                raise InputError(
                    f"{obstacles[0]} is in the way, and was not written by conrad. "
                    "Move it, or choose another output folder."
                )

    def _require_writable(self, folder: Path) -> None:
        if not os.access(folder, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(folder))
        if folder.stat().st_dev != self.private.stat().st_dev:
            raise InputError(
                f"{folder} is on another disk than {self.private}, so files cannot be moved there at once. "
                "Remove the link, or choose another output folder."
            )

    def publish(self) -> None:
        """Move the staged files into place, and delete those that the command's last run wrote besides."""
        names = sorted(path.relative_to(self.staging).as_posix() for path in self.staging.rglob("*") if path.is_file())
        if not names:
            return
        self.require_ours(names)
        manifest = self._manifest()
        of_last_run = set(manifest.get(self.summary, []))
        of_other_commands = {name for summary, files in manifest.items() if summary != self.summary for name in files}
        stale = sorted(name for name in of_last_run - set(names) - of_other_commands if (self.folder / name).is_file())

        # All that needs room on the disk or a permission comes before the first earlier file is touched.
        for folder in {(self.folder / name).parent for name in names + stale}:
            folder.mkdir(parents=True, exist_ok=True)
            self._require_writable(folder)
        next_manifest = {"format": 1, "files": manifest | {self.summary: names}}
        (self.private / NEXT_MANIFEST).write_bytes(json.dumps(next_manifest).encode())
        moves = _Moves(summary=self.summary, names=names, stale=stale)
        write_atomically(self.journal, moves.dumps())
        self._move(moves)

    def _move(self, moves: _Moves) -> None:
        """The old summary goes first, and the new one comes last. After an interruption, the next command goes on."""
        if (self.staging / moves.summary).exists():
            (self.folder / moves.summary).unlink(missing_ok=True)
        for name in moves.stale:
            (self.folder / name).unlink(missing_ok=True)
        for name in sorted(moves.names, key=lambda name: name == moves.summary):
            if (self.staging / name).exists():
                (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                (self.staging / name).replace(self.folder / name)
        for name in moves.stale:
            self._remove_empty_parents(name)
        with suppress(FileNotFoundError):
            (self.private / NEXT_MANIFEST).replace(self.private / MANIFEST)
        self.journal.unlink()

    def _remove_empty_parents(self, name: str) -> None:
        for parent in PurePosixPath(name).parents[:-1]:
            with suppress(OSError):
                (self.folder / parent).rmdir()


def _inside_folder(names: list[str]) -> list[str]:
    """Without the names that lead out of the output folder, as those of a tampered list may."""
    return [name for name in names if not PurePosixPath(name).is_absolute() and ".." not in PurePosixPath(name).parts]


def _lock(folder: Path) -> FileLock:
    lock = FileLock(folder / PRIVATE / "lock", timeout=0)
    try:
        (folder / PRIVATE).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout as error:
        raise InputError(
            f"{folder} is in use by another conrad command. Wait for it, or choose another folder."
        ) from error
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another output folder.") from error
    return lock


@contextmanager
def open_output(folder: str | Path, summary: str) -> Iterator[Output]:
    """Hold the folder for one command, and publish what it wrote if it ends well."""
    folder = Path(folder).expanduser().absolute()
    lock = _lock(folder)
    try:
        output = Output(folder, summary)
        try:
            yield output
            output.publish()
            output.cache.prune()
        finally:
            shutil.rmtree(output.private / SCRATCH, ignore_errors=True)
            if not output.journal.exists():
                shutil.rmtree(output.staging, ignore_errors=True)
    except OSError as error:
        if error.errno not in DISK_FAULTS:
            raise
        raise InputError(
            f"{error.filename or folder} cannot be written: {os.strerror(error.errno)}. Earlier results are kept. "
            "Make room or mend the permissions, and run the command again."
        ) from error
    finally:
        lock.release()
