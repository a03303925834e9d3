"""A seeded hunt for formulas whose answers are wrong without a warning.

Each case draws a formula, a family, a prior and a large table. `summary`, `effects` and
`marginal_means` must agree with `predict` and with statsmodels on the reference grid, and stay
as they are when the covariates are shifted and rescaled and the reference levels change.
"""

import argparse
import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy.special import expit, logit

import pymc_partitions as pmp

FAMILIES = {
    "gaussian": (sm.families.Gaussian(), np.asarray, np.asarray),
    "bernoulli": (sm.families.Binomial(), logit, expit),
    "binomial": (sm.families.Binomial(), logit, expit),
    "poisson": (sm.families.Poisson(), np.log, np.exp),
    "negativebinomial": (sm.families.NegativeBinomial(alpha=0.1), np.log, np.exp),
}
# Each block includes its margins, so a shift or a new reference level leaves the model as it is.
# A case takes one block in x, one in z and one of categories. `high` follows from a.
CURVES = ["{}", "np.log({})", "np.sqrt({})", "scale({})", "poly({}, 2)", "bs({}, df=4)"]
PARTNERS = ["C(a)", "a", "b", "g", "C(h)", "high", "flag"]
SLOPES = [
    "{f}",
    "{f} * {p}",
    "{f} + {f}:{p}",
    "{f}:C(a) + {f}:g + g",
    "{f}:C(a):b",
    "{f} * g * C(a)",
    "{v} + I({v} ** 2) + {v}:C(a)",
    "{v} + I({v} * a)",
]
CATEGORIES = ["", "g", "g * C(h)", "g:C(h)", "g + g:C(a)", "g / field", "I(g == 'v'):b", "flag * b"]
# In standard errors of least squares. Pooling and shrinking move an estimate by up to about three.
LIMITS = {"predict": 0.25, "statsmodels": 4.0, "invariance": 0.75}


@dataclass(frozen=True)
class Case:
    terms: str
    family: str
    prior: str
    pool: str
    data: pd.DataFrame
    levels: dict

    def fit(self, seed):
        left = "prop(y, 20)" if self.family == "binomial" else "y"
        options = {"family": self.family, "prior": self.prior, "levels": self.levels}
        options |= {"draws": 250, "cores": 1, "progressbar": False, "random_seed": seed}
        return pmp.fit(f"{left} ~ {self.pool} + {self.terms}", self.data, **options)

    def uses(self, name):
        return name in self.terms.translate(str.maketrans("():,", "    ")).split()


def poly(x, degree):
    """Spans what R's does. Patsy has none."""
    return np.column_stack([x**power for power in range(1, degree + 1)])


def design_of(terms, data):
    """Return how patsy codes the cells and `terms`, and its columns."""
    matrix = patsy.dmatrix(f"C(a) * b + {terms}", data)
    return matrix.design_info, np.asarray(matrix)


def independent(matrix):
    """Return the map to orthonormal columns that span `matrix`."""
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    _, values, right = np.linalg.svd(matrix / norms, full_matrices=False)
    kept = values > 1e-10 * values[0]
    return right[kept].T / values[kept] / norms[:, None]


def draw_case(seed, n_rows):
    rng = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    n = n_rows * (3 if family == "bernoulli" else 1)
    doses = [1, 2, 5, 10][: rng.integers(2, 5)]
    a = rng.choice(doses, n, p=rng.dirichlet(np.full(len(doses), 20)))
    data = pd.DataFrame({"a": a, "b": rng.choice(["p", "q"], n, p=[0.4, 0.6]), "high": a > 1})
    # The covariates are skewed, and differ between the cells.
    data["x"] = rng.gamma(6, 1, n) + rng.uniform(0, 0.3) * a + rng.choice([0, 40])
    data["z"] = rng.uniform(1, 3, n) + 0.05 * data["x"]
    data["g"] = np.array([*"uvw"])[
        np.minimum(rng.integers(3, size=n) + (rng.random(n) < a / 40), 2)
    ]
    data["h"], data["flag"] = rng.choice([3, 7], n, p=[0.7, 0.3]), rng.random(n) < 0.35
    data["field"] = data["g"] + rng.choice(["1", "2"], n)

    blocks = [rng.choice(CATEGORIES)]
    for variable in "xz"[: rng.integers(1, 3)]:
        partner, slope = rng.choice(PARTNERS), rng.choice(SLOPES)
        blocks.append(slope.format(f=rng.choice(CURVES).format(variable), v=variable, p=partner))
        blocks += [partner] * (slope == "{f} + {f}:{p}" and partner in ("g", "C(h)", "flag"))
    if len(blocks) > 2 and rng.random() < 0.15:
        blocks = [blocks[0], "x * z * C(a)"]
    terms = " + ".join(filter(None, blocks))
    if "I(g" in terms and Case(terms.replace("I(g", ""), "", "", "", data, {}).uses("g"):
        terms = terms.replace("I(g == 'v'):b", "g:b")

    _, matrix = design_of(terms, data)
    basis = matrix @ independent(matrix)
    signal = basis @ rng.normal(size=basis.shape[1])
    eta = 0.5 * (signal - signal.mean()) / signal.std() + rng.choice([0, 0.6], 11)[a]
    mean = FAMILIES[family][2](eta + 2 * (FAMILIES[family][1] is np.log))
    data["y"] = {
        "gaussian": lambda: rng.normal(mean, 0.3),
        "bernoulli": lambda: rng.binomial(1, mean),
        "binomial": lambda: rng.binomial(20, mean),
        "poisson": lambda: rng.poisson(mean),
        "negativebinomial": lambda: rng.poisson(rng.gamma(10, mean / 10)),
    }[family]()
    prior = rng.choice(["steps", "paper"])
    pools = ["pool(a, b)", "pool(a, by=b)", *["pool(unordered(a), b)"] * (prior == "steps")]
    return Case(terms, family, str(prior), str(rng.choice(pools)), data, {})


def restated(case, seed):
    """Return the same study in other units, and with other reference levels."""
    rng, data = np.random.default_rng([seed, 1]), case.data.copy()
    for name in "xz":
        has_origin = f"log({name})" in case.terms or f"sqrt({name})" in case.terms
        data[name] = (data[name] + (0 if has_origin else 100)) * 10.0 ** rng.integers(-3, 4)
    levels = {"g": [*"wuv"], "h": [7, 3]}
    return replace(case, data=data, levels={k: x for k, x in levels.items() if case.uses(k)})


def reference_grid(data, cells):
    """Return each cell with each mix of categories, at the numbers' means, and the mix's shares."""
    mix = data.value_counts(["g", "h", "flag", "field"], normalize=True).reset_index()
    grid = cells.merge(mix, how="cross").assign(x=data["x"].mean(), z=data["z"].mean())
    return grid.assign(high=grid["a"] > 1), mix["proportion"].to_numpy()


def answers(idata):
    """Return the cells, then their means, the steps of a and its marginal means, end to end."""
    cells = pmp.summary(idata).astype({"a": int, "b": str}).sort_values(["a", "b"])
    steps = pmp.effects(idata, "a", baseline=1).astype({"a": int, "b": str}).sort_values(["a", "b"])
    found = [cells["mean"], steps["mean"], pmp.marginal_means(idata, "a")["mean"]]
    return cells[["a", "b"]], np.concatenate(found)


def errors(case, seed):
    """Return the worst gap in each comparison, in standard errors."""
    (family, link, inverse), data = FAMILIES[case.family], case.data
    idata = case.fit(seed)
    cells, ours = answers(idata)
    grid, shares = reference_grid(data, cells)
    eye, mix = np.eye(len(cells)), data["b"].value_counts(normalize=True).sort_index().to_numpy()
    steps = eye[2:] - np.tile(eye[:2], (len(cells) // 2 - 1, 1))
    derive = np.vstack([eye, steps, np.kron(np.eye(len(cells) // 2), mix)])

    info, matrix = design_of(case.terms, data)
    rotation = independent(matrix)
    y = np.c_[data["y"], 20 - data["y"]] if case.family == "binomial" else data["y"].to_numpy()
    model = sm.GLM(y, matrix @ rotation, family).fit()
    rows = np.asarray(patsy.build_design_matrices([info], grid)[0]) @ rotation
    rows = np.einsum("ckj,k->cj", rows.reshape(len(cells), len(shares), -1), shares)
    theirs = inverse(rows @ model.params)
    slopes = derive @ (rows / family.link.deriv(theirs)[:, None])
    se = np.sqrt(np.einsum("ij,jk,ik->i", slopes, model.cov_params(), slopes))

    predicted = link(pmp.predict(idata, grid)["mean"].to_numpy()).reshape(len(cells), -1) @ shares
    others = {
        "predict": derive @ inverse(predicted),
        "statsmodels": derive @ theirs,
        "invariance": answers(restated(case, seed).fit(seed))[1],
    }
    return {name: np.max(np.abs(ours - other) / se) for name, other in others.items()}


def hunt(seeds, n_rows=1500):
    """Return a row for each case: its gaps, and whether it was right, warned, refused or wrong."""
    found = []
    for seed in seeds:
        case, gaps = draw_case(seed, n_rows), {}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                gaps = errors(case, seed)
            except ValueError as error:
                said, verdict = str(error), "refused"
            else:
                said = " ".join(
                    str(w.message) for w in caught if issubclass(w.category, UserWarning)
                )
                is_right = all(gaps[name] <= limit for name, limit in LIMITS.items())
                verdict = "right" if is_right else "off, with a warning" if said else "WRONG"
        about = {"seed": seed, "family": case.family, "prior": case.prior, "verdict": verdict}
        found.append(about | gaps | {"formula": f"{case.pool} + {case.terms}", "said": said[:90]})
    return pd.DataFrame(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    table = hunt(range(arguments.first, arguments.first + arguments.cases))
    print(pd.crosstab(table["verdict"], [table["family"]], margins=True), end="\n\n")
    print(table[list(LIMITS)].describe().loc[["50%", "max"]].round(2), end="\n\n")
    print(f"{(table['said'] != '').sum()} cases had a warning or were refused.")
    if len(rest := table[table["verdict"] != "right"]):
        print(rest.round(2).to_string(index=False))
