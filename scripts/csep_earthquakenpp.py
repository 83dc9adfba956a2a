"""CSEP's tests on 100 evenly spaced days of ComCat's test years in EarthquakeNPP."""

import argparse
import json
import warnings
from pathlib import Path

import pandas as pd
from csep_california import fitted
from public_data import public_file, read_public_catalog

import retas_gpu as rg

DAYS = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="Draw the tests over time to this file.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rg.RetasWarning)
    setting = json.loads(public_file("earthquakenpp/benchmark.json").read_text())["ComCat_25"]
    start, end = (pd.Timestamp(setting[name]) for name in ("test_start", "test_end"))
    events = read_public_catalog("ComCat.csv.gz", "earthquakenpp")
    every = (end - start).days // (DAYS - 1)
    fit = fitted(events, setting["test_start"])
    days = rg.rolling_forecasts(fit, events, start, end, n=1000, seed=1, every=every)
    tests = rg.csep_tests(days, events)
    print(tests)
    if options.plot:
        tests.plot(options.plot)


if __name__ == "__main__":
    main()
