"""Assembles the HTTP application."""

from fastapi import FastAPI
from fastapi.responses import RedirectResponse

from dynfit import __version__
from dynfit.app.dependencies import Service
from dynfit.app.openapi import DocumentedApi
from dynfit.app.problems import answer_errors_as_problems
from dynfit.app.routes import catalogue, datasets, health, jobs, streams


def create_app(service: Service) -> FastAPI:
    app = DocumentedApi(
        title="dynfit",
        version=__version__,
        summary="Estimate the parameters of dynamical models from measured time series.",
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    answer_errors_as_problems(app)
    for module in (jobs, streams, datasets, catalogue, health):
        app.include_router(module.router)

    @app.get("/", include_in_schema=False)
    async def home() -> RedirectResponse:
        return RedirectResponse("/docs")

    return app
