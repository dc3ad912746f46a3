"""Sources, sinks and checkpoints."""

import logging

log = logging.getLogger("online_eb")
