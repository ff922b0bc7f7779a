"""Groups, offsets and the further losses, in the estimators and the command."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks
from statsmodels.miscmodels.ordinal_model import OrderedModel

import torchsparse_l0 as l0
from torchsparse_l0.cli import main
from torchsparse_l0.estimators.survival import concordance

RNG, ROWS = np.random.default_rng(0), 400
TABLE = pd.DataFrame(RNG.standard_normal((ROWS, 4)), columns=list("abcd"))
TABLE["town"], TABLE["shop"] = RNG.choice(list("pqrs"), ROWS), RNG.choice(list("uvw"), ROWS)
ETA = (TABLE.b + TABLE.town.map({"p": 0, "q": 1.5, "r": -1, "s": 0.1})).to_numpy()
X = pd.get_dummies(TABLE, drop_first=True, dtype=float)
LABELS = [name.split("_")[0] for name in X]
YEARS, TIME = RNG.uniform(0.1, 9, ROWS), np.ceil(20 * RNG.exponential(np.exp(-ETA)))
TARGETS = {
    "poisson": RNG.poisson(YEARS * np.exp(ETA)),
    "gamma": RNG.gamma(3, np.exp(ETA)) * YEARS,
    "huber": 2 * ETA + RNG.standard_t(1.5, ROWS),
    "squared": ETA[:, None] * [1, -2] + RNG.standard_normal((ROWS, 2)),
    "ordinal": np.digitize(2 * ETA + RNG.logistic(size=ROWS), [-1, 0.5, 2]),
    "cox": np.c_[TIME, RNG.random(ROWS) < 0.8],
}


def tuned(loss, **settings):
    if loss == "ordinal":
        return l0.L0ClassifierCV(ordinal=True, **settings)
    return l0.L0CoxCV(**settings) if loss == "cox" else l0.L0RegressorCV(loss=loss, **settings)


@pytest.mark.parametrize("loss", TARGETS)
@pytest.mark.parametrize("choice", [{"rule": "1se", "cv": 3}, {"criterion": "ebic"}])
def test_each_loss_chooses_the_planted_groups(loss, choice):
    offset = np.log(YEARS) if loss in ("poisson", "gamma") else None
    model = tuned(loss, column_groups=LABELS, n_resamples=3, **choice)
    model = pickle.loads(pickle.dumps(model.fit(X, TARGETS[loss], offset=offset)))
    assert (model.s_, model.groups_.tolist()) == (2, ["b", "town"])
    assert model.get_feature_names_out().tolist() == ["b", "town_q", "town_r", "town_s"]
    assert model.selection_frequency_[model.support_].min() == 1
    assert model.score(X, TARGETS[loss], offset=offset) > 0.1


def test_a_pipeline_takes_a_text_column_whole_and_keeps_by_name():
    encoder = make_column_transformer(
        (OneHotEncoder(), ["town", "shop"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
        sparse_threshold=0,
    )
    encoder.set_params(onehotencoder__sparse_output=False).set_output(transform="pandas")
    for keep in ("shop", ["shop_u"]):
        model = l0.L0Regressor(s=3, keep=keep, column_groups=lambda name: name.split("_")[0])
        make_pipeline(encoder, model).fit(TABLE, TARGETS["huber"])
        assert model.groups_.tolist() == ["b", "shop", "town"]
    by_number = l0.L0Regressor(s=1, keep=[7], column_groups=[0, 1, 2, 3, 5, 5, 5, 7, 7])
    assert by_number.fit(X, ETA).support_.tolist() == [7, 8]


def test_predictions_with_an_offset_are_those_of_statsmodels():
    offset, y = np.log(YEARS), TARGETS["poisson"]
    model = l0.L0Regressor(s=9, loss="poisson").fit(X, y, offset=offset)
    fit = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), offset=offset).fit()
    assert model.predict(X, offset) == pytest.approx(fit.mu) == YEARS * model.predict(X)
    with pytest.raises(ValueError, match="offset has 3 rows"):
        model.predict(X, offset[:3])


def test_ordinal_probabilities_are_those_of_statsmodels():
    y, model = TARGETS["ordinal"], l0.L0Classifier(s=9, ordinal=True, ridge=0)
    fit = OrderedModel(y, X, distr="logit").fit(method="bfgs", disp=False, gtol=1e-7)
    assert model.fit(X, 10 * y).predict_proba(X) == pytest.approx(
        np.asarray(fit.predict()), abs=1e-4
    )
    for absent in range(4):
        chances = model.fit(X, y, sample_weight=y != absent).predict_proba(X)
        fewer = clone(model).fit(X[y != absent], y[y != absent]).predict_proba(X)
        assert np.delete(chances, absent, 1) == pytest.approx(fewer, abs=1e-6)
    with pytest.raises(ValueError, match="numbers"):
        model.fit(X, TABLE.town)


def test_survival_curves_are_those_of_statsmodels():
    y = TARGETS["cox"]
    model, fit = l0.L0Cox(s=9).fit(X, y), sm.PHReg(y[:, 0], X, y[:, 1]).fit()
    times, before = fit.baseline_cumulative_hazard[0][:2]  # it gives the hazard before each time
    expected = np.exp(-np.outer(np.exp(X @ fit.params), before))
    assert model.predict_survival(X, times - 0.5) == pytest.approx(expected, abs=1e-5)
    records = np.rec.fromarrays([y[:, 1] > 0, y[:, 0]], names="event,time")
    assert clone(model).fit(X, records).coef_ == pytest.approx(model.coef_)


@pytest.mark.parametrize("seed", range(5))
def test_concordance_counts_every_pair(seed):
    time, event, risk, weight = np.random.default_rng(seed).integers(
        0, [[6], [2], [5], [4]], (4, 40)
    )
    earlier = (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
    pairs = earlier * np.outer(event * weight, weight)
    expected = (pairs * (1 + np.sign(risk[:, None] - risk))).sum() / 2 / pairs.sum()
    assert concordance(1.0 * np.c_[time, event], risk, 1.0 * weight) == pytest.approx(expected)


def test_cox_is_tuned_by_concordance():
    y = TARGETS["cox"]
    assert GridSearchCV(l0.L0Cox(effort=0), {"s": [0, 1, 3]}, cv=3).fit(X, y).best_params_ == {
        "s": 3
    }
    model = l0.L0CoxCV(s=3, cv=3, ties="efron").fit(X, y)
    assert model.scores_[0, 0] == -0.5 and model.scores_.min() < -0.7
    model.set_params(scoring="likelihood", column_groups=LABELS, rule="1se")
    assert model.fit(X, y).s_ == 2 and model.fit(X, y, offset=ETA).s_ == 0


@pytest.mark.parametrize("kind", [l0.L0Cox, l0.L0CoxCV])
def test_the_checks_of_scikit_learn_that_need_no_target_hold_for_cox(kind):
    names = "no_attributes_set_in_init parameters_default_constructible get_params_invariance "
    names += "set_params estimator_cloneable estimator_repr estimators_unfitted valid_tag_types"
    for name in names.split():
        getattr(estimator_checks, f"check_{name}")(kind.__name__, kind())
    model, y = kind(s=1).fit(X, TARGETS["cox"]), TARGETS["cox"].copy()
    y[333, 0], before = -1, model.coef_
    with pytest.raises(ValueError, match=r"y\[333, 0\]"):
        model.fit(X, y)
    assert model.coef_ is before


def test_a_bad_target_is_named_by_its_row_in_the_whole_data():
    with pytest.raises(ValueError, match=r"y\[333\] is 0"):
        tuned("gamma").fit(X, TARGETS["gamma"] * (np.arange(ROWS) != 333))
    with pytest.raises(ValueError, match="delta=2 is for"):
        tuned("gamma", delta=2).fit(X, TARGETS["gamma"])


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(table, words):
        table.to_csv("data.csv", index=False)
        status, (out, err) = main(words.split()), capsys.readouterr()
        return err if status else out

    return run


LEVELS = np.array(["low", "fair", "good", "best"])
COMMANDS = {
    "poisson": ({"years": YEARS}, "--loss poisson --exposure years"),
    "gamma": ({"log": np.log(YEARS)}, "--loss gamma --offset log"),
    "huber": ({}, "--loss huber --delta 2"),
    "squared": ({"y": TARGETS["squared"][:, 0], "z": TARGETS["squared"][:, 1]}, "--target z"),
    "ordinal": ({"y": LEVELS[TARGETS["ordinal"]]}, "--order " + ",".join(LEVELS)),
    "cox": (
        {"y": TIME, "died": np.where(TARGETS["cox"][:, 1], "Yes", "No")},
        "--event died --ties efron",
    ),
}


@pytest.mark.parametrize("loss", COMMANDS)
def test_the_command_fits_saves_and_predicts_as_the_estimators_do(loss, command):
    (more, flags), y = COMMANDS[loss], TARGETS[loss]
    table, offset = (
        TABLE.assign(**{"y": y} | more),
        np.log(YEARS) if loss in ("poisson", "gamma") else None,
    )
    fit = f"fit data.csv --target y --whole {flags}"
    assert json.loads(command(table, f"{fit} --rule 1se --json"))["columns"] == ["b", "town"]
    assert "2 of 6 columns" in command(table, f"{fit} -s 2 --keep town --resamples 2 --save m.json")
    found = pd.read_csv(io.StringIO(command(table, "predict m.json data.csv")))
    own = {"s": 2, "column_groups": LABELS}
    if loss == "ordinal":
        expected = l0.L0Classifier(ordinal=True, ridge=0, **own).fit(X, y).predict_proba(X)
        assert list(found)[1:] == [f"P({level})" for level in LEVELS]
    else:
        kind = {
            "cox": l0.L0Cox(ties="efron", **own),
            "huber": l0.L0Regressor(loss=loss, delta=2, **own),
        }
        model = kind.get(loss, l0.L0Regressor(loss=loss, **own))
        expected = model.fit(X, y, offset=offset).predict(X, offset)
    assert found.select_dtypes(float).squeeze().to_numpy() == pytest.approx(
        expected, rel=1e-5, abs=1e-6
    )
    assert json.loads(Path("m.json").read_text())["version"] == 3


def test_a_model_of_version_3_opens(command):
    path = Path(__file__).parent / "fixtures/model-version-3.json"
    table = pd.DataFrame({"b": [0.0, 1.0], "town": ["p", "q"], "years": [2.0, 1.0]})
    found = pd.read_csv(io.StringIO(command(table, f"predict {path} data.csv")))
    saved = json.loads(path.read_text())
    assert found.y.tolist() == pytest.approx(
        np.exp(saved["intercept"] + np.r_[np.log(2), sum(saved["coefficients"][:2])])
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--loss gamma", "'y' has 0 in row 4"),
        ("--event a", "--event needs 1 for an event"),
        ("--event none", "no events"),
        ("--loss cox", "needs --event"),
        ("--delta 1", "--delta is for --loss huber"),
        ("--loss poisson --exposure none", "'none' has 0 in row 2"),
        ("--target a --loss huber", "Several targets"),
        ("--order 0,1", "--order must list"),
        ("--offset y", "another role"),
    ],
)
def test_the_command_names_what_is_wrong(flags, words, command):
    table = TABLE.assign(y=np.abs(np.arange(ROWS) % 7 - 2), none=0)
    assert words in command(table, f"fit data.csv --target y -s 1 {flags}")
