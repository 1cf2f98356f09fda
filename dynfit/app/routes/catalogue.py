"""What this version offers: its methods and its examples."""

from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel, Field

from dynfit.app.store.records import Page
from dynfit.core.examples import list_examples
from dynfit.core.spec.methods import MethodDescription, describe_methods

router = APIRouter(prefix="/v1", tags=["catalogue"])


class Example(BaseModel):
    name: str
    document: dict[str, Any] = Field(description="A job document with its data, ready to post.")


@router.get("/methods")
def get_methods() -> Page[MethodDescription]:
    """The estimation methods, each with the JSON Schema of its settings."""
    return Page(items=describe_methods(), next=None)


@router.get("/examples")
def get_examples() -> Page[Example]:
    """Jobs to try."""
    return Page(items=[Example(name=name, document=document) for name, document in list_examples().items()], next=None)
