"""Seeded simulations that mix every fault with updates, leaves, joins and slots, and judge every ending.

python -m benchmarks.chaos --count 10000
python -m benchmarks.chaos --first 17 --count 1 --verbose               # replays one seed
python -m benchmarks.chaos --count 300 --masked                         # masks every seed that can be
python -m benchmarks.chaos --count 20 --method fixed --no-repair        # shows that the check can fail
"""

import argparse
import os
import sys
import time
from collections import Counter
from functools import partial

from benchmarks.chaos.outcomes import KINDS, outcome
from benchmarks.chaos.trial import METHODS
from pushpull_net.api.parallel import in_parallel


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--kind", choices=list(KINDS), help="by default, odd seeds are control loops")
    parser.add_argument("--method", choices=list(METHODS))
    parser.add_argument(
        "--masked", action=argparse.BooleanOptionalAction, help="mask every seed that can be, or none"
    )
    parser.add_argument("--no-repair", action="store_true")
    parser.add_argument("--verbose", action="store_true")
    args = parser.parse_args()
    work = partial(
        outcome,
        kind=args.kind,
        method=args.method,
        repair=not args.no_repair,
        masked=args.masked,
        verbose=args.verbose,
    )
    seeds, began = range(args.first, args.first + args.count), time.perf_counter()
    is_parallel = min(args.jobs, args.count) > 1 and not args.verbose
    seen: Counter[str] = Counter()
    worst, busy = 0.0, 0.0
    for done, one in enumerate(in_parallel(work, seeds, args.jobs) if is_parallel else map(work, seeds), 1):
        if done % 500 == 0:
            print(f"{done:,} seeds after {time.perf_counter() - began:.0f} s", file=sys.stderr)
        if one.complaint:
            print(one.complaint, flush=True)
        seen += one.seen
        worst, busy = max(worst, one.error), busy + one.seconds
    passed, false = seen.pop("passed", 0), seen.pop("false", 0)
    masked, masks = seen.pop("masked", 0), seen.pop("masks checked", 0)
    print(
        f"{passed:,} of {args.count:,} seeds passed, with {false} false endings; worst error {worst:.1e}; "
        f"{masked:,} seeds masked, and {masks:,} masks checked"
    )
    print(f"{time.perf_counter() - began:.0f} s, and {busy / args.count:.3f} CPU seconds a seed")
    print(", ".join(f"{name} {count:,}" for name, count in sorted(seen.items())))
    sys.exit(passed != args.count)


if __name__ == "__main__":
    main()
