"""The log of every process of the service, on standard error."""

import logging


def configure_logging(level: str) -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s [%(process)d] %(message)s")
    logging.getLogger("dynfit").setLevel(level)
    # A line for each request is only wanted when debugging: waiting clients and health checks would fill the log.
    logging.getLogger("uvicorn.access").setLevel(logging.INFO if level == "DEBUG" else logging.WARNING)
