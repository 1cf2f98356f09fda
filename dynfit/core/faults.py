"""Wording and addressing of the faults found in a job."""

import difflib
from collections.abc import Iterable

from dynfit.errors import Fault, InvalidJob


def pointer_to(*path: str | int) -> str:
    """The JSON Pointer (RFC 6901) of a path of keys."""
    return "".join("/" + str(key).replace("~", "~0").replace("/", "~1") for key in path)


def refusal(pointer: str, detail: str) -> InvalidJob:
    return InvalidJob([Fault(pointer, detail)])


def quoted(text: object, longest: int = 60) -> str:
    """Users' text for a message: escaped, and cut where it is long."""
    text = str(text)
    return repr(text if len(text) <= longest else text[:longest] + "...")


def suggestion(name: str, known: Iterable[str], listed: int = 12) -> str:
    """A clause to append to a message: the nearest known name, or else the choices."""
    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    if nearest := difflib.get_close_matches(name[:200].casefold(), by_folded, n=1):
        return f"; did you mean {quoted(by_folded[nearest[0]])}?"
    if not names or not listed:
        return ""
    more = ", ..." if len(names) > listed else ""
    return f"; known: {', '.join(quoted(candidate) for candidate in names[:listed])}{more}"
