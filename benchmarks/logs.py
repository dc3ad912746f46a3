"""How fast logs are read, beside Arrow's own extraction of the same columns."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from measure import online_eb, side_by_side

from online_eb import open_source

LINES = 500_000
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/120.0"
COMBINED = (
    r'^(?P<client>\S+) \S+ (?P<user>\S+) \[(?P<time>[^\]]+)\] "(?P<method>\S+) (?P<path>[^ ?]+)'
    r'\??(?P<query>\S*) \S+" (?P<status>\d+) (?P<bytes>\S+) "(?P<referer>[^"]*)" "(?P<agent>[^"]*)"'
)


def write_log(path: Path) -> None:
    """Write six hours of requests for 50 paths, of which 1% fail."""
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(0, 6 * 3600, LINES)).tolist()
    statuses = rng.choice([200, 503], LINES, p=[0.99, 0.01]).tolist()
    with path.open("w") as file:
        for k, (second, status) in enumerate(zip(seconds, statuses, strict=True)):
            time = f"31/Jan/2024:{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02} +0000"
            request = f"GET /shop/page{k % 50}?item={k} HTTP/1.1"
            file.write(f'192.0.2.{k % 250} - - [{time}] "{request}" {status} {k % 9000} ')
            file.write(f'"https://example.org/" "{AGENT}"\n')


def by_arrow(path: Path) -> None:
    lines = pc.split_pattern(pa.array([path.read_text().rstrip()]), "\n").flatten()
    assert pc.extract_regex(lines, COMBINED).null_count == 0


def by_us(path: Path) -> None:
    with open_source(path) as source:
        assert sum(len(rows) - len(rows.faults) for rows in source.batches()) == LINES


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "access.log")
        write_log(path)
        ours, arrows = side_by_side(lambda: by_us(path), lambda: by_arrow(path))
        print(f"reading: {LINES / ours:,.0f} lines a second, {ours / arrows:.2f} of Arrow's time")
        flags = "--unit path --time time --window 5m --count-if status>=500 --incidents 6"
        cost = min(online_eb(f"stream {path} {flags} --state {name}/{k}") for k in range(2))
        print(f"the whole stream: {LINES / cost.seconds:,.0f} lines a second, {cost}")


if __name__ == "__main__":
    main()
