"""Which levels of education and experience really differ in pay?

The data are 2,000 men from the US Current Population Survey of 1988, as `faraway` ships them.
"""

import numpy as np
import pandas as pd
import pymc as pm
from faraway.datasets import uswages

import pymc_partitions as pmp


def main():
    men = uswages.load()
    men["school"] = pd.cut(
        men["educ"], [-1, 8, 11, 12, 15, 16, 18], labels=["0-8", "9-11", "12", "13-15", "16", "17+"]
    )
    men["experience"] = pd.cut(
        men["exper"], [-3, 4, 9, 19, 29, 60], labels=["0-4", "5-9", "10-19", "20-29", "30+"]
    )
    design = pmp.Design(men, ["school", "experience"])
    print(design)

    with pm.Model():
        partition = pmp.PartitionVariable("partition", design)
        pmp.GPriorNormal("log_wage", partition, observed=np.log(men["wage"]))
        idata = pmp.sample(method="ais", random_seed=1)

    print("\nThe most probable poolings (years; | separates levels that differ):")
    for row in pmp.top_partitions(idata, 3).itertuples():
        print(f"  {row.probability:4.0%}  {row.partition}")

    print("\nWhat each step of schooling adds to the weekly wage:")
    for row in pmp.effects(idata, "school", average=True).itertuples():
        low, mean, high = np.expm1([row.lower, row.mean, row.upper])
        print(
            f"  {row.versus:>5} to {row.school:<5} {mean:+4.0%} (95% interval {low:+4.0%} to "
            f"{high:+4.0%}); no difference at all with probability {row.p_zero:.2f}"
        )

    print("\nThe typical weekly wage in dollars, averaged over all poolings:")
    cells = pmp.summary(idata).query("n > 0")
    wages = np.exp(cells.pivot(index="school", columns="experience", values="mean"))
    print(wages.to_string(float_format="{:.0f}".format, na_rep="no rows"), end="\n\n")
    print(pmp.diagnostics(idata))


if __name__ == "__main__":
    main()
