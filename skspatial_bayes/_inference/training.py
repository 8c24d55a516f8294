"""Validated training rows, which any number of candidate models can share."""

from dataclasses import dataclass, field
from typing import Self

from skspatial_bayes._inference.mean_terms import MeanTerms
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._inputs.outputs import ONE_OUTPUT, Outputs
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.memo import Memo


@dataclass(frozen=True)
class Training:
    """``noise`` is the inverse of the noise weights. ``blocks`` labels independent subsets."""

    layout: Layout
    points: Floats
    covariates: Floats
    y: Floats
    noise: Floats
    blocks: Ints | None = None
    outputs: Outputs = ONE_OUTPUT
    memo: Memo = field(init=False, default_factory=Memo)

    @classmethod
    def from_table(cls, layout: Layout, table: Table, y: Floats, noise_weight: Floats) -> Self:
        return cls(layout, layout.points(table), layout.covariates(table), y, 1 / noise_weight)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Ints) -> "Training":
        columns = self.points[rows], self.covariates[rows], self.y[rows], self.noise[rows]
        return Training(self.layout, *columns, outputs=self.outputs)

    def under(self, mean_terms: MeanTerms) -> Observations:
        """Return the rows as a covariance model sees them."""
        values = mean_terms.design(self.points, self.covariates, self.y)
        return Observations(self.points, values, self.noise, self.layout.n_space, self.blocks)

    def centred(self, trend: str | None) -> tuple[MeanTerms, Observations]:
        """Centre on these rows. Candidates get the same objects, and so share what they cache."""

        def centre() -> tuple[MeanTerms, Observations]:
            locations = self.points[:, : self.layout.n_space]
            mean_terms = MeanTerms.around(trend, locations, self.covariates, self.y)
            return mean_terms, self.under(mean_terms)

        return self.memo.get(f"trend {trend}", None, centre)
