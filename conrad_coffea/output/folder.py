"""The output folder. A command's files are staged, then moved into place together, and only ours are ever replaced."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from pathlib import Path, PurePosixPath

from filelock import FileLock, Timeout

from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.entries import Outbox, write_atomically

__all__ = ["Output", "open_output"]

PRIVATE = ".conrad"
SCRATCH = "scratch"
DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EPERM)


class Output:
    """`summary` names the JSON file that stands for the whole result: it is there only while all the rest is."""

    def __init__(self, folder: Path, summary: str) -> None:
        self.folder, self.summary = folder, summary
        self.private = folder / PRIVATE
        self.staging = self.private / "staging"
        self.journal = self.private / "publishing.json"
        self.cache = Cache(self.private / "cache")
        if self.journal.exists():
            self._move(json.loads(self.journal.read_text()))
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
        """The files that we wrote, by their summary."""
        try:
            files = json.loads((self.private / "files.json").read_text())["files"]
            return {summary: [name for name in names if _inside(name)] for summary, names in files.items()}
        except (FileNotFoundError, *archive.DAMAGE):
            return {}

    def owns(self, name: str) -> bool:
        """Whether it wrote a file of this name, in any subfolder."""
        return any(
            one.endswith(name) and (self.folder / one).exists() for one in self._manifest().get(self.summary, [])
        )

    def require_ours(self, names: list[str]) -> None:
        ours = {name for names in self._manifest().values() for name in names}
        for name in names:
            path = self.folder / name
            blocked = [parent for parent in path.parents if os.path.lexists(parent) and not parent.is_dir()]
            if blocked or (os.path.lexists(path) and (name not in ours or path.is_dir())):
                raise InputError(
                    f"{blocked[0] if blocked else path} is in the way, and was not written by conrad. "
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
        names = sorted(path.relative_to(self.staging).as_posix() for path in self.staging.rglob("*") if path.is_file())
        if not names:
            return
        self.require_ours(names)
        manifest = self._manifest()
        others = {name for summary, files in manifest.items() if summary != self.summary for name in files}
        earlier = set(manifest.get(self.summary, []))
        stale = sorted(name for name in earlier - set(names) - others if (self.folder / name).is_file())
        # All that needs room on the disk or a permission comes before the first earlier file is touched.
        for folder in {(self.folder / name).parent for name in names + stale}:
            folder.mkdir(parents=True, exist_ok=True)
            self._require_writable(folder)
        self.write("../files.next", json.dumps({"format": 1, "files": manifest | {self.summary: names}}))
        plan = {"summary": [self.summary], "names": names, "stale": stale}
        write_atomically(self.journal, json.dumps(plan).encode())
        self._move(plan)

    def _move(self, plan: dict[str, list[str]]) -> None:
        """Carry out the journal. If this is interrupted, the next command on the folder finishes it."""
        (summary,) = plan["summary"]
        if (self.staging / summary).exists():
            (self.folder / summary).unlink(missing_ok=True)
        stale = list(filter(_inside, plan["stale"]))
        for name in stale:
            (self.folder / name).unlink(missing_ok=True)
        for name in sorted(filter(_inside, plan["names"]), key=lambda name: name == summary):
            if (self.staging / name).exists():
                (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                (self.staging / name).replace(self.folder / name)
        for parent in (parent for name in stale for parent in PurePosixPath(name).parents[:-1]):
            with suppress(OSError):
                (self.folder / parent).rmdir()
        with suppress(FileNotFoundError):
            (self.private / "files.next").replace(self.private / "files.json")
        self.journal.unlink()


def _inside(name: str) -> bool:
    path = PurePosixPath(name)
    return not path.is_absolute() and ".." not in path.parts


@contextmanager
def open_output(folder: str | Path, summary: str) -> Iterator[Output]:
    """Hold the folder for one command, and publish what it wrote if it ends well."""
    folder = Path(folder).expanduser().absolute()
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
