"""How far a long job has come. The job counts, and whoever shows it reads at its own pace."""

from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

T = TypeVar("T")


class Progress:
    def __init__(self) -> None:
        self.begin("")

    def begin(self, stage: str, total: int | None = None) -> None:
        self.stage, self.done, self.total = stage, 0, total

    def over(self, stage: str, items: Iterable[T]) -> Iterator[T]:
        self.begin(stage, len(items) if isinstance(items, Sized) else None)
        for item in items:
            yield item
            self.done += 1

    def __str__(self) -> str:
        if self.total:
            return f"{self.stage}: {self.done:,} of {self.total:,}"
        return f"{self.stage}: {self.done:,}" if self.done else self.stage
