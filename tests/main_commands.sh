#!/usr/bin/env bash
# Runs each main command on bundled data, in the working folder, with whichever online-eb is first
# on the PATH. CI gives it one that has the lowest releases of the dependencies and no extras.
set -euo pipefail
data=$(python -c "from online_eb import datasets; print(datasets.bundled('randhie_visits.csv').parent)")
flights="$data/nyc_flight_periods.csv --count late_1 --exposure flights_1"
events="$data/nyc_late_departures.csv.gz --events --unit dest"

online-eb demo
online-eb fit $flights --by carrier --by origin --covariate hour --above 0.1 --fdr 0.1 \
    --model flights.oeb --output flights.parquet --report flights.html --no-check
online-eb predict flights.parquet --model flights.oeb --output again.jsonl
online-eb fit $events --output events.csv --no-check
online-eb stream $flights --state plain --output plain.csv --no-check
online-eb stream $flights --unit carrier --unit origin --state units --output units.csv --no-check
online-eb stream $events --time departed --window 1d --flush --state days --output days.csv
online-eb units units --top 3
online-eb merge plain --model merged.oeb --no-check
online-eb total merged.oeb 0
online-eb show days
online-eb report days --output days.html --no-check
python -c "
from online_eb import load
tracker = load('units')
x = {'carrier': 'UA', 'origin': 'EWR', 'late_1': 2, 'flights_1': 9}
tracker.learn_one(x)
print(tracker.predict_one(x), tracker.score_one(x))"
