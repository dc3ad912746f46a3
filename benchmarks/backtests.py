"""Backtests on real data. `python backtests.py FOLDER` also reads the sets that are not bundled."""

import json
import subprocess
import sys
from pathlib import Path

from measure import COMMAND

from online_eb.datasets import bundled

PANEL = "--count y --exposure e --unit u --time t"
SERIES = "--unit unit --time time"
SETS = [
    ("randhie_visits.csv", "--count mdvis_1 --exposure time_1"),
    ("nyc_flight_periods.csv", "--count late_1 --exposure flights_1"),
    ("nyc_late_departures.csv.gz", "--events --unit flight"),
    ("french_motor.csv.gz", "--count claims_1 --exposure years_1"),
    ("thyrion_claims.csv", "--frequency n_units"),
    ("corbet_butterflies.csv", "--frequency n_units --truncated"),
    ("norberg_life.csv", "--count deaths --exposure exposure"),
    ("msha_mine_injuries.csv", "--count injuries --exposure hours"),
    ("access_events.csv.gz", "--events --unit unit"),
    ("auth_events.csv.gz", "--events --unit unit"),
    ("nyc_flight_weeks.csv.gz", "--count late --exposure flights --unit flight --time week"),
    ("nhs_ae.csv.gz", PANEL),
    ("flu_bybw.csv.gz", PANEL),
    ("wa_roads.csv.gz", PANEL),
    ("wa_roads.csv.gz", f"{PANEL} --covariate lnaadt --covariate speed50 --covariate shoulder"),
    ("auckland_walkers.csv.gz", SERIES),
    ("auckland_injected.csv.gz", SERIES),
    ("nab_tweets.csv.gz", SERIES),
    ("nab_taxi.csv.gz", SERIES),
]

if __name__ == "__main__":
    folders = [bundled("randhie_visits.csv").parent, *map(Path, sys.argv[1:2])]
    for name, flags in SETS:
        for path in [folder / name for folder in folders if (folder / name).exists()][:1]:
            line = [*COMMAND, "backtest", str(path), *flags.split(), "--json"]
            print(name, flags, json.loads(subprocess.check_output(line)), flush=True)
