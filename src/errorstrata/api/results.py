"""What every public result shares: it wraps a frozen record, cannot be changed, and prints itself."""

from typing import Generic, TypeVar

from errorstrata.errors import InputError
from errorstrata.notes import Note
from errorstrata.report.documents.of_records import document_of
from errorstrata.report.formats.html import as_fragment
from errorstrata.report.formats.text import as_text

Record = TypeVar("Record", covariant=True)


class Result(Generic[Record]):
    """A thin public view of a record."""

    _record: Record

    def __init__(self, record: Record) -> None:
        object.__setattr__(self, "_record", record)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __repr__(self) -> str:
        return as_text(document_of(self._record))

    def _repr_html_(self) -> str:
        return as_fragment(document_of(self._record))

    @property
    def notes(self) -> tuple[Note, ...]:
        """Sentences that qualify the result. Those that put it in doubt were also raised as warnings.

        Returns
        -------
        tuple of str
            Each also has a `code`, `is_warning`, and `remedies`: mappings of the arguments to change.

        Examples
        --------
        >>> es.anova("yield ~ variety*nitrogen", es.load_example("oats"), blocks="block/variety").notes
        ()
        """
        return tuple(getattr(self._record, "notes", ()))


def record_of(result: Result[Record]) -> Record:
    """The record behind a result. This is the one way in for the rest of the package."""
    return result._record


Kind = TypeVar("Kind")


def require_record(result: object, kind: type[Kind], function: str, wanted: str) -> Kind:
    """The record behind an argument, which must be of one kind. `wanted` says what that is, in a user's words."""
    record = record_of(result) if isinstance(result, Result) else None
    if not isinstance(record, kind):
        raise InputError(f"{function} needs {wanted}, not {type(result).__name__}.")
    return record
