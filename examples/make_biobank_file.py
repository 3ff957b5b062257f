"""Write a made-up biobank extract, for biobank.toml. No row is a real person.

python examples/make_biobank_file.py [FILE [SUBJECTS]]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

# For each outcome: its yearly rate at the age of 60, and the log hazard ratio of 1 mmol/L of LDL cholesterol.
OUTCOMES = {
    "infarction": (0.006, 0.5),
    "angina": (0.008, 0.4),
    "stroke": (0.004, 0.25),
    "aortic_stenosis": (0.002, 0.35),
    "heart_failure": (0.004, 0.1),
    "atrial_fibrillation": (0.007, 0),
    "diabetes": (0.008, -0.2),
    "gallstones": (0.005, 0),
    "dementia": (0.003, 0),
    "cataract": (0.01, 0),
    "fracture": (0.006, 0),
    "died": (0.007, 0.1),
}
VARIANTS, AGEING, YEAR = 30, 0.07, pd.Timedelta(days=365.25)


def made_up_biobank(subjects: int) -> pd.DataFrame:
    random = np.random.default_rng(2006)
    ancestry, frailty = random.normal(size=(subjects, 4)), random.normal(size=subjects)
    frequencies = random.uniform(0.15, 0.5, VARIANTS) + 0.02 * ancestry @ random.normal(size=(4, VARIANTS))
    alleles = random.binomial(2, frequencies.clip(0.01, 0.99))
    ldl = alleles @ random.uniform(0.04, 0.14, VARIANTS) + 0.4 * frailty + 0.6 * random.normal(size=subjects)
    ldl -= ldl.mean()
    recruited = pd.Timestamp("2006-04-01") + pd.to_timedelta(random.integers(0, 1_600, subjects), "D")
    born = recruited - pd.to_timedelta(random.integers(40 * 365, 70 * 365, subjects), "D")
    dates = {}
    for name, (rate, effect) in OUTCOMES.items():
        # Three of the variants also act on dementia by another path, as those near APOE do.
        direct = 0.5 * alleles[:, :3].sum(axis=1) - 1 if name == "dementia" else 0
        level = rate * np.exp(effect * ldl + 0.3 * frailty + 0.1 * ancestry[:, 0] + direct)
        # A disease may have come before recruitment. Death cannot have.
        start = (recruited - born) / YEAR if name == "died" else 35
        age = 60 + np.log(np.exp(AGEING * (start - 60)) + AGEING * random.exponential(1 / level)) / AGEING
        dates[name] = (born + pd.to_timedelta(np.ceil(np.minimum(age, 150) * 365.25), "D")).to_numpy()
    events = pd.DataFrame(dates)
    events = events.where(events.le(events["died"].clip(upper=pd.Timestamp("2022-10-31")), axis=0))
    people = {
        "eid": 1_000_000 + np.arange(subjects),
        "sex": random.choice(["Female", "Male"], subjects),
        "born": born,
        "recruited": recruited,
        "ldl": (3.6 + ldl).clip(0.3).round(2),
    }
    components = pd.DataFrame(ancestry.round(3), columns=["PC1", "PC2", "PC3", "PC4"])
    variants = pd.DataFrame(
        alleles, columns=[f"rs{1001 + number}" for number in range(VARIANTS)], dtype="Int64"
    )
    variants = variants.mask(random.random(alleles.shape) < 0.01)
    return pd.concat([pd.DataFrame(people), events, components, variants], axis=1)


if __name__ == "__main__":
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("biobank.csv")
    made_up_biobank(int(sys.argv[2]) if len(sys.argv) > 2 else 50_000).to_csv(path, index=False, na_rep="NA")
