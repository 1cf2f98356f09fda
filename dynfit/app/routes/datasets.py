"""Uploaded data."""

from fastapi import APIRouter, Response

from dynfit.app.dependencies import PagingDep, ServiceDep, UploadDep
from dynfit.app.problems import documented
from dynfit.app.store.records import Dataset, Page
from dynfit.core.data.readers import read_table

router = APIRouter(prefix="/v1/datasets", tags=["data sets"], responses=documented(422, 503))

_FILE = {"type": "string", "format": "binary"}
_UPLOAD = {
    "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _FILE}, "required": ["file"]}},
    "text/csv": {"schema": {"type": "string"}},
    "application/octet-stream": {"schema": _FILE},
}


@router.post(
    "",
    status_code=201,
    responses=documented(400, 413),
    openapi_extra={"requestBody": {"required": True, "content": _UPLOAD}},
)
def upload_dataset(service: ServiceDep, upload: UploadDep, response: Response) -> Dataset:
    """Store a CSV or JSON table, sent as the body or as the one file of a multipart form."""
    table, reading = read_table(upload.content, upload.media_type, upload.filename)
    dataset = service.store.datasets.add(table, reading, upload.filename)
    response.headers["Location"] = f"{router.prefix}/{dataset.id}"
    return dataset


@router.get("")
def list_datasets(service: ServiceDep, paging: PagingDep) -> Page[Dataset]:
    """Data sets, newest first."""
    return service.store.datasets.page(paging.after, paging.limit)


@router.get("/{id}", responses=documented(404))
def get_dataset(service: ServiceDep, id: str) -> Dataset:
    """A data set's size and columns, and how its file was read."""
    return service.store.datasets.get(id)


@router.delete("/{id}", status_code=204, responses=documented(404, 409))
def delete_dataset(service: ServiceDep, id: str) -> None:
    """Delete a data set that no stored job uses."""
    service.store.datasets.delete(id)
