"""Which of 43 variables predict survival? On made-up patients, with a stage that counts as one."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.model_selection import train_test_split

import torchsparse_l0 as l0

rng, rows = np.random.default_rng(0), 600
patients = pd.DataFrame(rng.standard_normal((rows, 40))).add_prefix("marker")
patients["age"] = rng.uniform(40, 85, rows)
patients["stage"] = rng.choice(["I", "II", "III", "IV"], rows)
patients["clinic"] = rng.choice(list("ABCDE"), rows)

by_stage = patients["stage"].map({"I": 0, "II": 0.3, "III": 0.9, "IV": 1.8})
risk = 0.04 * (patients["age"] - 60) + 0.6 * patients["marker7"] + by_stage
lifetime, watched = rng.exponential(10 * np.exp(-risk)), rng.uniform(1, 12, rows)
y = np.c_[np.minimum(lifetime, watched), lifetime <= watched]  # years, and whether it was a death

X = pd.get_dummies(patients, drop_first=True, dtype=float)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
model = l0.L0CoxCV(s=8, rule="1se", column_groups=lambda name: name.split("_")[0])
model.fit(X_train, y_train)

print("chosen:", ", ".join(model.groups_))
for name, coefficient in zip(
    model.get_feature_names_out(), model.coef_[model.support_], strict=True
):
    print(f"{name:>10}: hazard ratio {np.exp(coefficient):.2f}")
print(f"concordance on new patients: {model.score(X_test, y_test):.3f}")

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
model.plot_validation(left)
right.step(model.event_times_, model.predict_survival(X_test[:6]).T, where="post")
right.set(xlabel="years", ylabel="chance of survival", title="six new patients")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/survival.png")
print("The curves are in runs/survival.png.")
