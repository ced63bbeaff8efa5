"""What `dergate simulate` takes for each simulated day, and whether a year of it grows."""

import io
import re
import subprocess
import sys
import tarfile
import tempfile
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

_ROOT = Path(__file__).parents[1]
_FIRST_RELEASE = "ec4a6ea"
_DAYS, _REPEATS = (1, 4), 3
_SITE = click.argument(
    "site", default=EXAMPLES / "house.toml", type=click.Path(exists=True, path_type=Path)
)


@click.group(help=__doc__)
def main() -> None:
    configure_logs(level="error")


def _day_s(tree: Path, *arguments: str | Path) -> float:
    """A long run less a short one, which leaves out imports and the first plan."""
    code = f"import sys; sys.path[0] = {str(tree)!r}; from gateway.cli import main; main()"
    short_s, long_s = (
        cpu_s(sys.executable, "-c", code, "simulate", *arguments, f"--duration={days}d")
        for days in _DAYS
    )
    return (long_s - short_s) / (_DAYS[1] - _DAYS[0])


@main.command()
@_SITE
@click.option("--against", default=_FIRST_RELEASE, show_default=True, help="A commit.")
@click.option("--start", help="For a site that has no default_start.")
def day(site: Path, against: str, start: str | None) -> None:
    """CPU time for a day, beside that of an earlier commit."""
    archive = subprocess.check_output(["git", "archive", against], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        # The first release has no unmetered loads, so both get a meter on each.
        text = re.sub(r"(?m)^metered = false\n", "", site.read_text())
        copy = Path(folder, site.name)
        copy.write_text(text.replace('file = "', f'file = "{site.resolve().parent}/'))
        given = [copy, f"--start={start}"] if start else [copy]
        runs = [(_day_s(_ROOT, *given), _day_s(Path(folder), *given)) for _ in range(_REPEATS)]
    now_s, then_s = map(median, zip(*runs, strict=True))
    print(f"a day: {now_s:.2f} s, which is {now_s / then_s:.1f} times {against}'s {then_s:.2f} s")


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
