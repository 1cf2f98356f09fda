"""Whether the service is alive, and whether it can run a job."""

from typing import Literal

from fastapi import APIRouter
from pydantic import BaseModel

from dynfit import __version__
from dynfit.app.dependencies import ServiceDep
from dynfit.app.dispatch import BrokerUnavailable
from dynfit.app.problems import Kind, Refused, documented

router = APIRouter(tags=["health"])


class Health(BaseModel):
    status: Literal["ok"]
    version: str


_HEALTHY = Health(status="ok", version=__version__)


@router.get("/healthz")
async def check_alive() -> Health:
    """The API process answers."""
    return _HEALTHY


@router.get("/readyz", responses=documented(503))
def check_ready(service: ServiceDep) -> Health:
    """The database and the queue answer, and a warm worker is attached."""
    causes = [] if service.store.database.is_reachable() else ["the database is unavailable"]
    try:
        if not service.dispatcher.has_worker():
            causes.append("no worker is ready; a worker's first start compiles the engine, which takes a while")
    except BrokerUnavailable:
        causes.append("the broker is unavailable")
    if causes:
        raise Refused(Kind.UNAVAILABLE, "; ".join(causes))
    return _HEALTHY
