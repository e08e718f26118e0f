"""What a run says before it starts and when it is done."""

import shutil
import time
from dataclasses import dataclass, field

import numpy as np

from seamcube.model.qa import source_shares
from seamcube.progress import command_began
from seamcube.storage.place import Place

_BYTES_A_CORE_SECOND = 200e6  # only to tell whether a run is long enough to speak of
_COMPRESSED_SHARE = 0.75
_LONG_SECONDS = 5


@dataclass(frozen=True)
class Summary:
    output: Place
    days: int
    counts: np.ndarray  # of values, by `Source`
    note: str = ""
    unit: str = "day"

    def __str__(self) -> str:
        pixels = self.counts.sum() // self.days
        size = f"{_counted(self.days, self.unit)} of {_counted(pixels, 'pixel')}"
        shares = (f"{heading}: {text}." for heading, text in source_shares(self.counts).items())
        return "\n".join([f"{self.output}: {size}.{self.note}", *shares])


def sizes_text(folder: Place, stored: float, scratch: float) -> tuple[str, bool]:
    """For an output of `stored` bytes before compression, and whether the disk may be too small."""
    stored *= _COMPRESSED_SHARE
    text = f"Output: about {size_text(stored)}"
    if scratch:
        text += f", and up to {size_text(scratch)} of scratch files"
    if not folder.is_local:
        return f"{text}.", False
    tight = (free := shutil.disk_usage(folder.path).free) < stored + scratch
    return f"{text}. Free disk: {size_text(free)}{', which may be too little' * tight}.", tight


@dataclass
class Forecast:
    """What a long run will need. Its time is measured on its first tasks."""

    sizes: tuple[str, bool]
    overhead: float  # the work, margins included, over that of one tile for the whole job
    left: list[float]  # of each stage, as a part of it
    shares: list[float]  # of the time that each whole stage is expected to take
    at_once: int
    cores: int
    said: bool = False
    _begun: float = field(default_factory=time.perf_counter)
    _done: dict[int, list[tuple[float, float]]] = field(default_factory=dict)

    def at_the_start(self, handled: float) -> str | None:
        """`handled` bytes are still to be read or computed."""
        (text, tight), seconds = self.sizes, handled / _BYTES_A_CORE_SECOND / self.cores
        if self.overhead >= 2:
            text += f" Margins make it {self.overhead:.0f} times the work; more --memory cuts that."
        return text if tight or seconds >= _LONG_SECONDS else None

    def after(self, stage: int, size: float, seconds: float) -> str | None:
        """The whole run's time, once: when the heaviest stage has shown its speed."""
        self.left[stage] -= size
        self._done.setdefault(stage, []).append((size, seconds))
        if self.said or self.shares[stage] < max(self.shares):
            return None
        if len(self._done[stage]) < 2 * self.at_once and self.left[stage] > 1e-9:
            return None
        self.said, rates = True, {at: self._rate(at) for at in self._done}
        unit = rates[stage] / self.shares[stage]
        more = sum(
            left * rates.get(at, unit * self.shares[at]) for at, left in enumerate(self.left)
        )
        end = time.perf_counter() + more / self.at_once
        whole = duration_text(end - command_began.get(self._begun))
        text = f"Time: roughly {whole} on {_counted(self.cores, 'core')}."
        return text if end - self._begun >= _LONG_SECONDS else None

    def _rate(self, stage: int) -> float:
        """Seconds for the whole stage. The first tasks also map their memory."""
        done = self._done[stage][self.at_once :] or self._done[stage]
        return sum(seconds for _, seconds in done) / sum(size for size, _ in done)


def size_text(size: float) -> str:
    unit, factor = next(
        each
        for each in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6))
        if size >= each[1] or each[0] == "MB"
    )
    return f"{size / factor:,.1f} {unit}"


def duration_text(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
