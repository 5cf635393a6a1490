"""Generated scenes for ``task=classifier``."""

import math

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from simtorch.errors import check_memory
from simtorch.optics.grid import Grid
from simtorch.tasks.base import Count
from simtorch.tasks.fitter import batches_by_step, stream_seed

# The centre and the half-lengths of the segments a to g, on an aperture from −1 to 1, and those of each
# digit.
_SEGMENTS = [
    (0, 0.65, 0.4, 0),
    (0.4, 0.325, 0, 0.325),
    (0.4, -0.325, 0, 0.325),
    (0, -0.65, 0.4, 0),
    (-0.4, -0.325, 0, 0.325),
    (-0.4, 0.325, 0, 0.325),
    (0, 0, 0.4, 0),
]
_LIT = ["abcdef", "bc", "abdeg", "abcdg", "bcfg", "acdfg", "acdefg", "abc", "abcdefg", "abcdfg"]


def draw_digits(plane: Grid, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Amplitudes from 0 to 1, ``[count, plane.size]``, and their labels.

    Each digit is shifted, turned and scaled at random, and its segments differ in width and brightness.
    """
    generator = torch.Generator().manual_seed(seed)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(count, *shape, generator=generator)

    labels = torch.randint(len(_LIT), (count,), generator=generator)
    places = torch.view_as_complex(
        (2 * plane.positions() / plane.pitch / torch.tensor([plane.nx, plane.ny])).float()
    )
    shift = torch.view_as_complex(uniform(-0.2, 0.2, 1, 2))
    places = (places - shift) * torch.polar(uniform(0.9, 1.2, 1), uniform(-1, 1, 1) * math.radians(12))
    image = torch.zeros(count, plane.size)
    for name, (x, y, across, up) in zip("abcdefg", _SEGMENTS, strict=True):
        lit = torch.tensor([name in digit for digit in _LIT])[labels, None]
        away = torch.hypot(((places.real - x).abs() - across).relu(), ((places.imag - y).abs() - up).relu())
        image = image.maximum(lit * uniform(0.7, 1, 1) * torch.exp(-((away / uniform(0.12, 0.18, 1)) ** 2)))
    return image, labels


class Digits(LightningDataModule):
    """``data=digits``: batches of fields and labels. The three splits are drawn apart.

    Attributes:
        plane: The aperture that the scenes fill. The task sets it.
    """

    plane: Grid
    num_classes = len(_LIT)

    def __init__(self, train: Count, validation: Count, test: Count, batch_size: Count, seed: int) -> None:
        super().__init__()
        self.sizes, self.batch_size, self.seed = (train, validation, test), batch_size, seed
        self._splits: list[tuple[Tensor, Tensor]] = []

    def setup(self, stage: str) -> None:
        if not self._splits:
            check_memory("the scenes", 40 * sum(self.sizes) * self.plane.size, "lower data.train")
            self._splits = [
                draw_digits(self.plane, size, stream_seed(self.seed, 0, split))
                for split, size in enumerate(self.sizes)
            ]

    def train_dataloader(self) -> DataLoader:
        fields, labels = self._splits[0]

        def draw(step: int) -> tuple[Tensor, Tensor]:
            generator = torch.Generator().manual_seed(stream_seed(self.seed, 1, step))
            chosen = torch.randint(len(labels), (self.batch_size,), generator=generator)
            return fields[chosen], labels[chosen]

        return batches_by_step(self, draw, math.ceil(len(labels) / self.batch_size))

    def val_dataloader(self) -> DataLoader:
        return self._whole(1)

    def test_dataloader(self) -> DataLoader:
        return self._whole(2)

    def _whole(self, split: int) -> DataLoader:
        batches: list = list(zip(*(values.split(1000) for values in self._splits[split]), strict=True))
        return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]
