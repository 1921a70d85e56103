"""What every result shares: it cannot be changed, and it prints itself."""

from abc import ABC, abstractmethod

from errorstrata.tables.document import Document
from errorstrata.tables.html import as_fragment
from errorstrata.tables.text import as_text


class Result(ABC):
    @abstractmethod
    def _document(self) -> Document: ...

    def _set(self, **members: object) -> None:
        self.__dict__.update(members)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __repr__(self) -> str:
        return as_text(self._document())

    def _repr_html_(self) -> str:
        return as_fragment(self._document())
