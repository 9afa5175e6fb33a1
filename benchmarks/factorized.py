"""Factorized backprojection beside fastsar's, at three sizes, and beside our own direct kernel."""

import functools
import tracemalloc
from itertools import pairwise

import fastsar
from measure import race, report
from spotlight import Spotlight

import sarflow as sf

SIZES = 1024, 2048, 4096


def beside_fastsar(size: int) -> None:
    """Our time includes planning and the graph; fastsar's excludes building its former."""
    scene, images = Spotlight(size), {}
    former = fastsar.ImageFormer(*scene.peer_arguments(), backend="cpu", window=False, target_db=-60)

    def ours(method: str = "factorized") -> None:
        images[method] = sf.focus(scene.echoes, method, scene.grid).compute()["image"].values

    entrants = {"sarflow": ours, "fastsar": lambda: images.update(fastsar=former(scene.signal).T)}
    if size == 2048:
        entrants["direct"] = lambda: ours("backprojection")
    times = race(entrants, rounds=2)
    speed, target = times["fastsar"] / times["sarflow"], 1.5 if size == 2048 else None
    report(f"factorized {size}²: speed over fastsar ImageFormer", speed, "×", at_least=target)
    report("  error", scene.error_db(images["factorized"]), "dB", at_most=-55)
    report("  fastsar's error", scene.error_db(images["fastsar"]), "dB")
    if size == 2048:
        report("  speed over direct backprojection", times["direct"] / times["sarflow"], "×")
        tracemalloc.start()
        ours()
        report(
            "  peak memory, input included, over the input",
            1 + tracemalloc.get_traced_memory()[1] / scene.signal.nbytes,
            "×",
        )
        tracemalloc.stop()


def doubling() -> None:
    """The sizes take turns, since the machine's speed drifts between one race and the next."""

    def focus(scene: Spotlight) -> object:
        return sf.focus(scene.echoes, "factorized", scene.grid).compute()

    times = race({str(size): functools.partial(focus, Spotlight(size)) for size in SIZES}, rounds=5)
    for small, large in pairwise(times):
        report(f"factorized {large}²: time over {small}²", times[large] / times[small], "×", at_most=5)


def main() -> None:
    for size in SIZES:
        beside_fastsar(size)
    doubling()


if __name__ == "__main__":
    main()
