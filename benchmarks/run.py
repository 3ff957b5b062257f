"""Run the benchmarks, and print a Markdown table. Keep the machine otherwise idle."""

import argparse
import os
import platform

import accuracy
import reading
import scale
import several
import speed
import startup

BENCHMARKS = {
    "fits": speed.in_fits,
    "designs": speed.designs_against_binary,
    "switching": speed.switching_against_binary,
    "baselines": speed.against_baselines,
    "times": speed.more_times,
    "bootstrap": speed.bootstrap,
    "subjects": speed.more_subjects,
    "reading": reading.larger_files,
    "workers": scale.more_workers,
    "ten-million": scale.ten_million,
    "scores": scale.exporting_scores,
    "providers": scale.many_providers,
    "outcomes": several.many_outcomes,
    "variants": several.many_variants,
    "two-workers": several.on_two_workers,
    "startup": startup.over_estimate,
    "no-tracking": startup.without_tracking,
    "help": startup.help_and_errors,
    "demo": startup.demo,
    "doubleml": accuracy.against_doubleml,
    "sampling": accuracy.sampling,
    "looks": accuracy.repeated_looks,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(BENCHMARKS)}")
    parser.add_argument("--rounds", type=int, default=3, help="timings of which the median is taken")
    given = parser.parse_args()
    if unknown := set(given.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(unknown)}")

    print(f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}\n")
    print("| measure | result | target | |\n| --- | --- | --- | --- |")
    for name in given.names or BENCHMARKS:
        for finding in BENCHMARKS[name](given.rounds):
            print(finding, flush=True)


if __name__ == "__main__":
    main()
