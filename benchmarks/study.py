"""What `dergate simulate` takes for each simulated day, and whether a year of it grows."""

import sys
import time
from pathlib import Path
from statistics import median

import click
import psutil

from benchmarks.footprint import cpu_s
from gateway.bundled import EXAMPLES
from gateway.runtime.logs import configure_logs
from gateway.site import load_site
from sim_ieds.study import simulate

_DAYS, _REPEATS = (1, 4), 3
_SITE = click.argument(
    "site", default=EXAMPLES / "house.toml", type=click.Path(exists=True, path_type=Path)
)


@click.group(help=__doc__)
def main() -> None:
    configure_logs(level="error")


def _day_s(*arguments: str | Path) -> float:
    """CPU seconds a day, from a long run less a short one, which leaves out the start."""
    code = "from gateway.cli import main; main()"
    short_s, long_s = (
        cpu_s(sys.executable, "-c", code, "simulate", *arguments, f"--duration={days}d")
        for days in _DAYS
    )
    return (long_s - short_s) / (_DAYS[1] - _DAYS[0])


@main.command()
@_SITE
@click.option("--start", help="For a site that has no default_start.")
def day(site: Path, start: str | None) -> None:
    """CPU time for a simulated day."""
    given = [site, f"--start={start}"] if start else [site]
    print(f"a day: {median(_day_s(*given) for _ in range(_REPEATS)):.2f} s")


@main.command()
@_SITE
@click.option("--days", default=365, show_default=True, type=click.IntRange(12))
def year(site: Path, days: int) -> None:
    """Memory as a long study goes on. Past their ends, the series repeat their last day."""
    loaded, process = load_site(site), psutil.Process()

    def own_mb() -> float:
        """Without the libraries' pages, which the kernel may drop and so hide a growth."""
        memory = process.memory_info()
        return (memory.rss - memory.shared) / 1e6

    def sample(done: int, total: int) -> None:
        if done % (total // 12) == 0:
            print(f"{days * done / total:4.0f} {own_mb():6.1f} {time.process_time():6.0f}")

    print("days     MB  CPU s")
    start = loaded.default_start or loaded.step_start(time.time())
    result = simulate(loaded, start, days * 86400, on_step=sample)
    print(f"with the result's {len(result['times'])} steps: {own_mb():.1f} MB")


if __name__ == "__main__":
    main()
