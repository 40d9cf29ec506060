"""What a run has found so far, and which cases have failed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from .rig import Failure
from .rows import AnyCase

Samples = dict[str, list[float]]
Figures = dict[AnyCase, Samples]


@dataclass
class Results:
    figures: Figures = field(default_factory=dict)
    failures: dict[AnyCase, str] = field(default_factory=dict)


class CaseFailure(Exception):
    """One case of a group has failed. The others can still be measured."""

    def __init__(self, case: AnyCase, cause: Exception) -> None:
        super().__init__(reason(cause))
        self.case = case


@contextmanager
def blaming(case: AnyCase) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise CaseFailure(case, error) from error


def reason(error: Exception) -> str:
    return str(error) if isinstance(error, Failure) else f"{type(error).__name__}: {error}"
