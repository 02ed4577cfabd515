"""The layout of the cache, and what is removed from it."""

import json
import os
from collections import Counter
from contextlib import suppress

import pytest

from conrad_coffea.execution.cache import COMMANDS_KEPT, HISTORY, Cache
from conrad_coffea.output.folder import open_output

HOUR = 3600


@pytest.fixture
def command(tmp_path):
    """Uses the named entries, and gives those that it found. Each command comes an hour after the last."""
    cache = tmp_path / ".conrad" / "cache"

    def call(*keys, fail=False):
        for path in cache.glob("*/*"):
            os.utime(path, (0, path.stat().st_mtime - HOUR))
        with suppress(OSError, ValueError):
            began = json.loads((cache / HISTORY).read_text())
            (cache / HISTORY).write_text(json.dumps([time - HOUR for time in began]))
        with suppress(KeyboardInterrupt), open_output(tmp_path, "result.json") as output:
            found = {key for key in keys if output.cache.get(key, int)}
            for key in set(keys) - found:
                output.cache.put(key, 1)
            if fail:
                raise KeyboardInterrupt
        return found

    return call


def test_entries_are_spread_over_subfolders(tmp_path):
    cache = Cache(tmp_path)
    for key in range(600):
        cache.put(str(key), key)
    sizes = Counter(path.parent for path in tmp_path.rglob("*"))
    assert sizes.pop(tmp_path) <= 256
    assert sizes.total() == 600
    assert max(sizes.values()) < 15
    cache.clear()
    assert not list(tmp_path.iterdir())


def test_entries_of_the_flat_layout_are_removed(tmp_path):
    (tmp_path / f"{'0' * 32}.npz").touch()
    Cache(tmp_path)
    assert not list(tmp_path.iterdir())


def test_what_the_last_ten_commands_did_not_use_is_removed(command):
    command("too old", "used again", "always")
    command("used again")
    command("interrupted", fail=True)
    for _ in range(COMMANDS_KEPT - 1):
        assert command("always")
    assert command("too old", "used again", "interrupted", "always") == {"used again", "interrupted", "always"}


def test_commands_that_fail_or_use_nothing_do_not_count(command):
    command("first")
    for _ in range(COMMANDS_KEPT + 1):
        command("other", fail=True)
        command()
    command("other")
    assert command("first")


def test_a_command_keeps_its_own_entries_whatever_their_times(command, tmp_path):
    for _ in range(COMMANDS_KEPT):
        command("read", "unused")
    cache = Cache(tmp_path / ".conrad" / "cache")
    cache.get("read", int)
    cache.put("written", 1)
    for path in cache.folder.glob("*/*"):
        os.utime(path, (0, 0))
    cache.prune()
    assert command("read", "written", "unused") == {"read", "written"}


@pytest.mark.parametrize("text", ["", "3", '["soon"]'])
def test_a_damaged_history_removes_nothing(command, tmp_path, text):
    command("first")
    (tmp_path / ".conrad" / "cache" / HISTORY).write_text(text)
    with open_output(tmp_path, "result.json") as output:
        output.cache.put("second", 1)
    assert command("first", "second") == {"first", "second"}
