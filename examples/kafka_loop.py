"""A River loop over a Kafka topic of JSON messages such as {"host": "web-7", "errors": 3}.

    python examples/kafka_loop.py kafka://localhost:9092/errors [--follow]

Stop it however you like. When it is run again, each message has been learnt exactly once.
"""

import sys

from online_eb import NewtonPoissonEB, StateFolder, open_source

source = open_source(sys.argv[1], follow="--follow" in sys.argv)
with source, StateFolder("errors-state") as state:
    model = state.resume(source, NewtonPoissonEB(on="errors", invalid="skip"))
    for seen, x in enumerate(source, 1):
        rate = model.predict_one(x)
        if model.n > 100 and model.surprise_one(x) > 3:
            print(f"{x.get('host')}: {x['errors']} errors is unusual; its rate is about {rate:.1f}")
        model.learn_one(x)
        if seen % 1000 == 0:
            state.save(model, source)
    state.save(model, source)
print(f"learnt {model.n:,} messages in all")
