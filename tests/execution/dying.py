"""A search that sends itself SIGKILL at a chosen point."""

import json
import os
import signal
import tempfile
from pathlib import Path

import psutil

from conrad_coffea import run
from conrad_coffea.execution.work import Work
from conrad_coffea.output.folder import Output


def search_until(phase, scratch, *arguments, **options):
    """Dies after the first task of the step named `phase`, or after the first file of "writing" or "publishing"."""
    tempfile.tempdir = str(scratch / "tmp")
    map_keyed, write, replace = Work.map_keyed, Output.write, Path.replace

    def die():
        (scratch / "children.json").write_text(json.dumps([child.pid for child in psutil.Process().children()]))
        os.kill(os.getpid(), signal.SIGKILL)

    def mapping(work, task, shared, items, label, total):
        for outcome in map_keyed(work, task, shared, items, label, total):
            if label == phase:
                die()
            yield outcome

    def writing(output, name, content):
        write(output, name, content)
        if phase == "writing" and name == "histograms.json":
            die()

    def replacing(path, target):
        replace(path, target)
        if phase == "publishing" and "staging" in path.parts and "staging" not in target.parts:
            die()

    Work.map_keyed, Output.write, Path.replace = mapping, writing, replacing
    run(*arguments, **options)
