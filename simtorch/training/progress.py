"""Progress bars. They show on a terminal only, and vanish when done."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Callback
from tqdm import tqdm

from simtorch.solvers.stages.newton import Advance


@contextmanager
def progress_bar(label: str) -> Iterator[Advance]:
    """A bar for work that reports the fractions it has done."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, desc=label, bar_format=layout, leave=False, disable=None, delay=0.5) as bar:
        yield lambda fraction: bar.update(min(fraction, 1 - bar.n))


class StepProgress(Callback):
    """A bar that counts Adam steps, where Lightning's own would count batches of them."""

    def __init__(self, label: str) -> None:
        self._label = label

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        steps, done = pl_module.recipe.steps, len(pl_module.history)
        self._bar = tqdm(total=steps, initial=done, desc=self._label, leave=False, disable=None, delay=0.5)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        self._bar.update(min(len(pl_module.history), self._bar.total) - self._bar.n)

    def on_train_epoch_end(self, *_: Any, **__: Any) -> None:
        self._bar.close()
