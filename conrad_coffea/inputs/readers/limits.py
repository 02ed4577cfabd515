"""How large a table may be. Each limit is far above real tables, and is met before time or memory is spent."""

from zipfile import ZipFile

from conrad_coffea.core.errors import InputError

__all__ = [
    "LONGEST_LINE",
    "MOST_IDLE_LINES",
    "Unreadable",
    "refuse_encrypted",
    "refuse_expansion",
    "refuse_length",
    "refuse_width",
]

MOST_COLUMNS = 20_000
MOST_ROWS = 2_000_000_000
LONGEST_LINE = 2**24
"""In characters."""
MOST_IDLE_LINES = 2_000_000
"""How many empty lines or comments may follow each other. A spreadsheet may write out all of its million rows."""
MOST_EXPANSION = 200
"""How many times its own size a file may unpack to."""
ALWAYS_UNPACKED = 2**25
"""Up to so many bytes, a file may unpack by any factor."""


class Unreadable(InputError):
    """A whole file that is of no use as it is. The message lacks the file's name."""


def refuse_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise Unreadable(
            f"it has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. Save only those that you need."
        )


def refuse_length(rows: int) -> None:
    if rows > MOST_ROWS:
        raise Unreadable(
            f"it declares {rows:,} rows, and the limit is {MOST_ROWS:,}. If they are real, split the file."
        )


def refuse_encrypted(archive: ZipFile) -> None:
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise Unreadable("it is protected by a password. Unpack it, and list what it holds.")


def refuse_expansion(unpacked: int, packed: int) -> None:
    if unpacked > max(MOST_EXPANSION * packed, ALWAYS_UNPACKED):
        raise Unreadable(
            f"it unpacks to more than {MOST_EXPANSION} times its size, which is the limit. If it is a real table, "
            "save it without compression."
        )
