"""`compare` with three offers and two what-ifs, beside the README's `tune` at an earlier revision."""

from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import checked_out
from benchmarks.tuning import BY_REGION_WITH_A_DUTY, command, report_ratio

OFFERS = """\
brochure: {reserved: 24, fee: 49, plan_price: 29}
by the MHz: {reserved: 36, fee: 37, cutoff: 5.5}
regional: {reserved: 24, fee: 74, cutoff: 8.11, by: region, groups: {rural: {fee: 23, cutoff: 2.85}}}
"""
WHAT_IFS = ("--what-if", "users.demand=0.7", "--what-if", "users.channels=21-29")
TUNE = ("tune", *BY_REGION_WITH_A_DUTY, "--set", "currency=$ a month")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    revision = parser.parse_args().revision
    with checked_out(revision) as old, TemporaryDirectory() as folder:
        offers = Path(folder, "offers.yaml")
        offers.write_text(OFFERS, encoding="utf-8")
        compare = ("compare", "channels", offers, *WHAT_IFS)
        # Both sides compile their loop first, which only a first command pays for.
        command(*compare, "--runs", 2)
        command("tune", "distr4", "--set", "users.total=10", "--runs", 2, checkout=old)
        ours = command(*compare, "--runs", 500)
        baseline = command(*TUNE, checkout=old)
    report_ratio(f"compare channels ÷ tune at {revision}", ours, baseline)


if __name__ == "__main__":
    main()
