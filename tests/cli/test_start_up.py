import subprocess
import sys

import pytest


@pytest.mark.parametrize("arguments", [["--help"], ["inspect", "datasets.json"]])
def test_light_commands_do_not_import_torch(arguments, example):
    command = [sys.executable, "-X", "importtime", "-m", "conrad_coffea", *arguments]
    imports = subprocess.run(command, cwd=example.parents[1], capture_output=True, text=True, check=True).stderr
    modules = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "conrad_coffea.cli" in modules
    assert not modules & {"torch", "sklearn"}
