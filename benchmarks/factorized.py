"""Factorized backprojection beside fastsar's, at three sizes, and beside our own direct kernel."""

import tracemalloc

import fastsar
from measure import race, report
from spotlight import Spotlight

import sarflow as sf


def beside_fastsar(size: int) -> float:
    """Our time in seconds. It includes planning and the graph; fastsar's excludes building its former."""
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
    return times["sarflow"]


def main() -> None:
    times = {size: beside_fastsar(size) for size in (1024, 2048, 4096)}
    for size in (2048, 4096):
        report(f"factorized {size}²: time over {size // 2}²", times[size] / times[size // 2], "×", at_most=5)


if __name__ == "__main__":
    main()
