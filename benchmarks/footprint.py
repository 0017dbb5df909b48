"""The peak memory and the file of one point, as its populations grow."""

from collections.abc import Iterator

from benchmarks.harness import print_table
from benchmarks.long_runs import cost_of
from benchmarks.workloads import MODELS

POINTS = {
    "predator_prey": ("size = {}", (5e3, 5e4, 5e6, 5e9)),
    "sir_births_deaths": ("size = {}, r0 = 15, gamma = 52, mu = 0.0143", (3e5, 3e6, 3e9)),
    "seirs": ("size = {}", (1e2, 1e4, 1e6, 1e9)),
}


def rows(events: float) -> Iterator[list[str]]:
    for name, (parameters, sizes) in POINTS.items():
        for method in ("reinsertion", "surviving"):
            head = f'model = "{MODELS / name}.toml"\nmethods = "{method}"\nseed = 1\n'
            texts = [f"{head}parameters = {{ {parameters.format(size)} }}\n" for size in sizes]
            cost_of(f"{texts[0]}events = 1e6")  # compiles
            costs = [cost_of(f"{text}events = {events}") for text in texts]
            memory, size = max(cost.memory for cost in costs), max(cost.size for cost in costs)
            span = f"{sizes[0]:.0e} to {sizes[-1]:.0e}"
            yield [name, span, method, f"{events:.0e}", f"{memory / 1e6:.0f}", f"{size / 1e6:.1f}"]


def main() -> None:
    header = ["Model", "Sizes", "Method", "Events", "Most memory, MB", "Largest file, MB"]
    print_table(header, (row for events in (1e8, 1e9) for row in rows(events)))


if __name__ == "__main__":
    main()
