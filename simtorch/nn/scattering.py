"""A hop that reflects."""

from torch import Tensor

from simtorch.nn.hop import GivenHop


class ScatteringHop(GivenHop):
    """A network with two faces, given by its S-matrix with the near ports first."""

    s: Tensor

    def __init__(self, s: Tensor) -> None:
        super().__init__(len(s) // 2, len(s) // 2, s)

    def _derive(self) -> dict[str, Tensor]:
        return {"s": self._given}

    def matrix(self) -> Tensor:
        return self.s[self.num_inputs :, : self.num_inputs]

    def reflections(self) -> tuple[Tensor, Tensor, Tensor]:
        near, far = slice(self.num_inputs), slice(self.num_inputs, None)
        return self.s[near, near], self.s[near, far], self.s[far, far]
