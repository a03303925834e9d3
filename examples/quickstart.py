"""Which levels of education and experience really differ in pay?

The data are 2,000 men from the US Current Population Survey of 1988, as `faraway` ships them.
"""

import warnings

import numpy as np
import pandas as pd
from faraway.datasets import uswages

import pymc_partitions as pmp

# The ArviZ that PyMC 5 needs announces its next version once a day. There is nothing to act on.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)


def read_wages():
    men = uswages.load()
    men["school"] = pd.cut(men["educ"], [-1, 11, 12, 15, 18], labels=["0-11", "12", "13-15", "16+"])
    men["experience"] = pd.cut(
        men["exper"], [-3, 4, 9, 19, 29, 60], labels=["0-4", "5-9", "10-19", "20-29", "30+"]
    )
    return men


def main():
    idata = pmp.fit("np.log(wage) ~ pool(school, experience)", read_wages(), random_seed=1)
    print(pmp.report(idata, maximize=True))

    for factor, other in [("school", "experience"), ("experience", "school")]:
        print(f"\nThe gap in weekly pay by years of {factor}, at equal {other}:")
        for step in pmp.effects(idata, factor, average=True).to_dict("records"):
            low, mean, high = np.expm1([step["lower"], step["mean"], step["upper"]])
            print(
                f"  {step['versus']:>5} to {step[factor]:<5} {mean:+4.0%} "
                f"(95% interval {low:+4.0%} to {high:+4.0%})"
            )

    print("\nThe typical weekly wage (geometric mean), in dollars:")
    cells = pmp.summary(idata).pivot(index="school", columns="experience", values="mean")
    print(np.exp(cells).to_string(float_format="{:.0f}".format))


if __name__ == "__main__":
    main()
