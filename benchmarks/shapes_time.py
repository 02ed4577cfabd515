"""The processor time that learned shapes add to a run, in one process.

python -m benchmarks.shapes_time ../shared/delphes/gamma.json
"""

import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import conrad_coffea as conrad
from conrad_coffea.method.scan.tail import Learned, TailScan


def main(fileset: str) -> None:
    durations: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.process_time()
            returned = function(*arguments)
            durations.append(time.process_time() - start)
            return returned

        return call

    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(Learned, "of", timed(Learned.of)),
        patch.object(TailScan, "search_ridges", timed(TailScan.search_ridges)),
    ):
        result = conrad.run(fileset, folder, execution=conrad.Execution(executor="iterative", progress=False))
    whole = time.process_time()
    added = sum(durations)
    print(f"z_global {result.z_global:.1f}. Learned shapes take {added:.1f} s of {whole:.0f} s.")


if __name__ == "__main__":
    main(sys.argv[1])
