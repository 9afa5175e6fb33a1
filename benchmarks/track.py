"""The track estimate: its cost beside focusing, its accuracy, and how both grow with the flight's length."""

import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from measure import race, report

import sarflow as sf

sys.path.append(str(Path(__file__).parents[1] / "tests" / "_support"))
from drone import Flight, scatterers, wander

PULSES, STEP = 2400, 0.025


def watched(work: Callable[[], Any]) -> tuple[Any, float, int]:
    """Its result, the seconds that it took, and the most bytes that it added to the process."""
    process, is_done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not is_done.wait(0.05):
            sizes.append(process.memory_info().rss)

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    result = work()
    is_done.set()
    watcher.join()
    return result, time.perf_counter() - start, max(sizes) - sizes[0]


def flown(pulses: int) -> tuple[float, int]:
    length = pulses * STEP
    drone, error = Flight.over(scatterers(length), pulses), wander(pulses, 0.15, 120)
    echoes, grid = drone.echoes(error), sf.Grid.cartesian((-length / 2, length / 2), (6, 40), (0.03, 0.15))
    if pulses == PULSES:
        focusing = race({"focus": sf.focus(echoes, grid=grid).compute}, rounds=2)["focus"]
    found, seconds, size = watched(lambda: sf.autofocus(echoes, "track", grid=grid)["position_error"].values)
    after = drone.losses(error - found)
    report(f"track, {pulses} pulses with a log off by 15 cm: median loss", float(np.median(after)), "dB", at_most=0.2)
    report("  worst loss", float(after.max()), "dB", at_most=0.5)
    report("  the most that a position moves", float(np.linalg.norm(found, axis=1).max()), "m")
    report("  memory that the estimate adds", size / 1e6, "MB")
    if pulses == PULSES:
        report(f"  the estimate over one focusing of {grid.shape} pixels", seconds / focusing, "×")
    return seconds, size


def main() -> None:
    short, long = flown(PULSES), flown(10 * PULSES)
    report("  ten times the flight: time", long[0] / short[0], "×", at_most=12)


if __name__ == "__main__":
    main()
