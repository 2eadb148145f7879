"""Whole jobs drawn at random, each against the exact pixel likelihood (tests/drawn_jobs.py).

A job may agree, warn or refuse. One that is off by over 0.2 sigma in silence is printed, and so is
any that is refused, or is warned of though within 0.1 sigma, or is off under form: auto.
"""

import argparse
import logging
import sys
from collections import Counter, defaultdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from drawn_jobs import DrawnJob, verdict_on

COLUMNS = (
    "jobs",
    "within 0.1 sigma",
    "of those, warned",
    "off by over 0.2 sigma",
    "of those, silent",
    "refused",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=20_000, help="seed")
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--all", action="store_true", help="print every job")
    args, counts = parser.parse_args(), defaultdict(Counter)
    logging.disable(logging.ERROR)  # Cobaya logs a traceback as CRITICAL
    for seed in range(args.first, args.first + args.jobs):
        job = DrawnJob.of(seed)
        found = verdict_on(job)
        sound, wrong = found.error < 0.1, found.error > 0.2
        flags = 1, sound, sound and found.said, wrong, found.is_silently_wrong, found.refused
        for row in ["splits"] if job.splits > 1 else [job.options["form"], "one map"]:
            counts[row].update(name for name, flag in zip(COLUMNS, flags, strict=True) if flag)
        if (
            args.all
            or flags[2]
            or flags[4]
            or flags[5]
            or (wrong and job.options["form"] == "auto")
        ):
            print(f"{job}\n    {found.error:.2f} sigma: {found.said}", flush=True)
    print("| form |", " | ".join(COLUMNS), "|")
    for row, count in sorted(counts.items()):
        print(f"| {row} |", " | ".join(str(count[name]) for name in COLUMNS), "|")
