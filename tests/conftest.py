"""Fixtures for every test that needs a running service."""

import pytest

from tests.service.harness import Deployment


@pytest.fixture(scope="session")
def service_url(tmp_path_factory):
    """The address of a real `dynfit serve` with no settings: SQLite and local worker processes."""
    with Deployment(tmp_path_factory.mktemp("service"), {}, scripted=False) as deployment:
        yield deployment.start().url
