"""What a PyMC user would write today: Bernoulli cuts and a collapsed potential on per-cell sums."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


class Stock:
    """The baseline, for a problem whose profiles all have the same lattice."""

    def __init__(self, problem):
        cells, y = problem.design.cells, problem.data["y"].to_numpy()
        cell = problem.design.cell_index(problem.data)
        self.shape = [cells[factor].nunique() for factor in problem.arguments["factors"]]
        self.profiles = len(cells) // np.prod(self.shape)
        self.mu, self.g = y.mean(), problem.g or len(y)
        self.n, self.total = cells["n"].to_numpy(float), np.bincount(cell, y - self.mu, len(cells))
        residual = y - self.mu - (self.total / np.maximum(self.n, 1))[cell]
        self.variance = residual @ residual / (len(y) - np.count_nonzero(self.n))

        with pm.Model() as self.model:
            cuts = pm.Bernoulli("cuts", 0.5, shape=len(problem.design.cuts))
            pool = self.pools(cuts, pt)
            n, total = (pt.zeros(len(cells))[pool].inc(x) for x in (self.n, self.total))
            fit = self.g / (1 + self.g) * total**2 / (self.variance * pt.maximum(n, 1))
            evidence = 0.5 * (fit - (n > 0) * np.log1p(self.g)).sum()
            by_factor = [cuts[self._cuts_of(f)].sum(axis=1) + 1 for f in range(len(self.shape))]
            pm.Potential("collapsed", evidence - problem.penalty * pt.mul(1, *by_factor).sum())

    def _cuts_of(self, factor):
        """Return the (profile, cut) positions of a factor's cuts."""
        first = sum(self.shape[:factor]) - factor + np.arange(self.shape[factor] - 1)
        return np.arange(self.profiles)[:, None] * (sum(self.shape) - len(self.shape)) + first

    def pools(self, cuts, xp):
        """Number each cell's pool, with NumPy or PyTensor as `xp`."""
        profile, *codes = np.indices((self.profiles, *self.shape)).reshape(len(self.shape) + 1, -1)
        passed = xp.concatenate([np.zeros(1, dtype=int), xp.cumsum(cuts)])
        pool = profile
        for factor, code in enumerate(codes):
            first = self._cuts_of(factor)[profile, 0]
            pool = pool * self.shape[factor] + passed[first + code] - passed[first]
        return pool

    def sample(self, seed, **options):
        with self.model:
            return pm.sample(
                step=pm.BinaryGibbsMetropolis([self.model["cuts"]]),
                chains=4,
                cores=2,
                random_seed=seed,
                progressbar=False,
                compute_convergence_checks=False,
                **options,
            )

    def cell_means(self, idata, rng):
        """Return (chain, draw, cell) draws of the means. The baseline's time leaves this out."""
        cuts = idata["posterior"]["cuts"].values
        draws = np.empty((*cuts.shape[:2], len(self.n)))
        for at in np.ndindex(cuts.shape[:2]):
            pool = self.pools(cuts[at], np)
            n, total = np.bincount(pool, self.n), np.bincount(pool, self.total)
            share = np.where(n > 0, self.g / (1 + self.g) / np.maximum(n, 1), self.g / self.n.sum())
            draws[at] = rng.normal(self.mu + share * total, np.sqrt(share * self.variance))[pool]
        return draws
