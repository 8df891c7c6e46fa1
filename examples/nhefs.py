"""The effect of quitting smoking on the quartiles of weight gain, 1971 to 1982.

The data are the NHANES I Epidemiologic Follow-up Study (NHEFS), as shipped by causaldata.
"""

import sys

from causaldata import nhefs_complete

from sktmle import QuantileTreatmentEffect

BASELINE = [
    "sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71",
]  # fmt: skip


def main(path: str = "nhefs_quantiles.png") -> None:
    data = nhefs_complete.load_pandas().data
    effect = QuantileTreatmentEffect(quantiles=[0.25, 0.5, 0.75], random_state=0)
    effect.fit(data[BASELINE], data["qsmk"], data["wt82_71"])

    print("Effect of quitting smoking on weight gain (kg), with 95% intervals")
    print(effect.summary().round(3), end="\n\n")
    print("Stacking weights")
    print(effect.stacking_weights_.round(3), end="\n\n")

    display = effect.plot()
    display.ax_.set(title="Quitting smoking and weight gain (NHEFS)", ylabel="Effect (kg)")
    display.figure_.savefig(path, dpi=100)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
