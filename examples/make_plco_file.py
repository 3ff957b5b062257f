"""Write a made-up cohort in the coding of NCI's PLCO colorectal file, for plco.toml. No row is a real person.

python examples/make_plco_file.py [FILE [SUBJECTS]]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def made_up_plco(subjects: int) -> pd.DataFrame:
    random = np.random.default_rng(1993)

    def history(share: float) -> np.ndarray:
        """1 is yes and 0 no; .F is no form and .M not answered."""
        return random.choice(["1", "0", ".F", ".M"], subjects, p=[share, 0.96 - share, 0.03, 0.01])

    age = random.integers(55, 75, subjects)
    intervention = random.random(subjects) < 0.5
    # The frail both skip screening and die sooner, and no column records it.
    frailty = random.normal(size=subjects)
    screened = intervention & (frailty + random.normal(size=subjects) < 1.7)
    death = (
        random.weibull(2, subjects) * 12_000 * np.exp(-0.04 * (age - 62) - 0.2 * frailty + 0.04 * screened)
    )
    last_contact = random.uniform(5_500, 8_000, subjects)
    result = np.where(screened, random.choice(list("1234"), subjects), random.choice(list("89"), subjects))
    return pd.DataFrame(
        {
            "plco_id": [f"X-{number:06}" for number in range(subjects)],
            "arm": np.where(intervention, 1, 2),
            "age": age,
            "sex": random.integers(1, 3, subjects),
            "fh_cancer": history(0.54),
            "colo_fh": history(0.10),
            "polyps_f": history(0.07),
            "diabetes_f": history(0.07),
            "fsg_result0": np.where(intervention, result, random.choice([".C", "C", ""], subjects)),
            "mortality_exitdays": np.ceil(np.minimum(death, last_contact)).astype(int),
            "mortality_exitstat": np.where(
                death <= last_contact, 1, random.choice([2, 3, 4], subjects, p=[0.8, 0.15, 0.05])
            ),
        }
    )


if __name__ == "__main__":
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("plco.csv.zip")
    made_up_plco(int(sys.argv[2]) if len(sys.argv) > 2 else 155_000).to_csv(path, index=False)
    print(f"Wrote {path}")
