"""What MS-SR, AutoSR and tracking add."""

from statistics import median, quantiles

from benchmarks.harness import MIXED, Worker, interleave, say


def rule(name: str, base: str, repetitions: int, precision: list[str] = MIXED) -> None:
    pair = [
        Worker(r, kind="runner", workload="family", overrides=[f"update.name={r}", *precision])
        for r in (name, base)
    ]
    interleave(pair, repetitions)
    for worker in pair:
        phases = {
            key: median(a["phases"][key] for a in worker.answers) for key in worker.answers[0]["phases"]
        }
        say(
            f"  {worker.label}: " + ", ".join(f"{key} {1000 * value:.0f} ms" for key, value in phases.items())
        )
        worker.close()
    extra = [a["seconds"] / b["seconds"] - 1 for a, b in zip(*(w.answers for w in pair), strict=True)]
    low, middle, high = quantiles(extra)
    ours, theirs = (sum(answer["seconds"] for answer in worker.answers) for worker in pair)
    say(f"  => {name} against {base}: {ours / theirs - 1:+.1%} in all")  # counts work that only some steps do
    say(f"  => paired median: {middle:+.1%} (quartiles {low:+.1%} to {high:+.1%}), {repetitions} pairs")


def auto_in_training(repetitions: int) -> None:
    """Whole desk runs, so that the shifts it chooses count."""
    pair = [
        Worker(r, kind="tracked", workload="desk", overrides=[f"update.name={r}"]) for r in ("auto", "sr")
    ]
    interleave(pair, repetitions)
    ours, theirs = (sum(answer["off"] for answer in [worker.first, *worker.answers]) for worker in pair)
    say(f"  => auto against sr in desk training: {ours / theirs - 1:+.1%}")
    for worker in pair:
        worker.close()


def tracking(repetitions: int) -> None:
    worker = Worker("desk training", kind="tracked", workload="desk")
    interleave([worker], repetitions - 1)
    extra = [answer["on"] / answer["off"] - 1 for answer in (worker.first, *worker.answers)]
    say(f"  => tracking on against off: {median(extra):+.1%} ({min(extra):+.1%} to {max(extra):+.1%})")
    worker.close()
