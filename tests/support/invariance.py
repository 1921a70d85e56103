"""Draws models at random, changes how they are written, and sets their tables side by side.

A feature joins by adding a line: a layout to `LAYOUTS`, a variance model to one of those, a table to `TABLES`, or a way
of rewriting to `CHANGES`. Column names start with X, so that they can be found again in any text.
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from trials import classes, grid

import errorstrata as es


def _field(rng, replicates=3):
    data = grid(Xrow=6, Xcol=6)
    entries = np.concatenate([rng.permutation(36 // replicates) for _ in range(replicates)])
    return data.assign(Xa=entries, Xb=rng.permutation(36) % 3, Xrep=data.Xrow // 2)


def _visits(rng):
    data = grid(Xsubject=14, Xb=4)
    return data.assign(Xa=data.Xsubject % 2, Xtime=7 * data.Xb + data.Xsubject % 3 * rng.integers(0, 2))


def _own_days(rng):
    data = _visits(rng)
    return data.assign(Xtime=10 * data.Xb + rng.integers(0, 7, len(data)))


def _common_visits(rng):
    data = grid(Xsubject=24, Xb=4)
    return data.assign(Xa=data.Xsubject % 2, Xtime=7 * data.Xb)


def _sloping_field(rng):
    data = grid(Xrow=8, Xcol=6)
    return data.assign(Xa=rng.permutation(48) % 12, Xb=rng.permutation(48) % 3)


def _growth(rng):
    return grid(Xblock=3, Xa=2, Xtime=8).assign(Xb=rng.permutation(48) % 3)


def _diallel(rng):
    return grid(Xmother=7, Xfather=7).assign(Xa=rng.permutation(49) % 2, Xb=rng.permutation(49) % 3)


def _incomplete(rng):
    data = grid(Xrep=4, Xblock=3, Xplot=3)
    cells = np.concatenate([rng.permutation(9) for _ in range(4)])
    return data.assign(Xa=cells % 3, Xb=cells // 3)


def _square(rng):
    data = grid(Xrow=6, Xcol=6)
    cells = (data.Xrow + data.Xcol) % 6
    return data.assign(Xa=cells % 2, Xb=cells // 2)


def _doses(rng):
    data = grid(Xblock=4, Xa=2, Xb=3, Xplot=2)
    return data.assign(Xdose=(data.Xb + 3 * data.Xplot + data.Xa) % 5 + rng.choice([0, 0.5]) * rng.random(len(data)))


def _doses_on_whole_plots(rng):
    data = grid(Xblock=12, Xa=2, Xb=3)
    return data.assign(Xdose=data.Xblock % 4)


@dataclass(frozen=True)
class Layout:
    """Its treatments are Xa and Xb. Each variance model is a list of terms."""

    rows: object
    blocks: str | None
    variances: tuple = ()
    random: tuple = (None,)
    treatments: tuple = (("Xa", "Xb", "Xa.Xb"), ("Xa", "Xb"))
    methods: tuple = ("anova", "anova", "reml", "reml", "reml", "glmm")
    has_known_errors: bool = False
    family: str = ""


SERIAL = (["Xsubject.ar1(Xtime)"], ["Xsubject.linear(Xtime)"], ["diag(Xa).Xsubject.ar1(Xtime)"])
FIELD = (["ar1(Xrow).ar1(Xcol)"], ["ar1(Xrow).ar1(Xcol)", "known(Xa)"], ["ar1(Xrow)", "ar1(Xcol)"])
OVER_VISITS = ([f"Xsubject.{kind}(Xtime)"] for kind in ("csh", "ar1h", "ante", "toep", "exp"))
SMOOTH = (["spline(Xrow, Xcol)"], ["spline(Xrow)", "spline(Xcol)"], ["exp(Xrow, Xcol)"], ["at(Xb, 1).Xrow"])
CURVES = (("Xa", "Xb", "Xa.Xb", "Xdose", "I(Xdose**2)", "Xa.Xdose"), ("Xa", "Xb", "poly(Xdose, 2)", "Xb.Xz"))
LAYOUTS = {
    "no blocks": Layout(lambda rng: grid(Xa=3, Xb=3, Xunit=4), None, (["diag(Xa)"],)),
    "complete blocks": Layout(lambda rng: grid(Xblock=5, Xa=3, Xb=3), "Xblock", (["diag(Xb)"],), (None, "Xa")),
    "split plot": Layout(lambda rng: grid(Xblock=4, Xa=3, Xb=3), "Xblock/Xa", (["diag(Xb)"], ["at(Xa).Units"])),
    "strip plot": Layout(lambda rng: grid(Xblock=4, Xa=3, Xb=3), "Xblock/(Xa*Xb)"),
    "Latin square": Layout(_square, "Xrow*Xcol"),
    "incomplete blocks": Layout(_incomplete, "Xrep/Xblock"),
    "series": Layout(lambda rng: grid(Xa=5, Xblock=2, Xb=4), "Xa.Xblock", (["diag(Xa)"],), ("Xa",)),
    "visits": Layout(_visits, "Xsubject", (*SERIAL, ["Xsubject.us(Xb)"])),
    "own days": Layout(_own_days, "Xsubject", SERIAL, methods=("reml",)),
    "field": Layout(_field, "Xrep", FIELD, ("Xa",), (("Xa", "Xb"),), ("reml",)),
    "single plots": Layout(lambda rng: _field(rng, 1), None, FIELD[:2], ("Xa",), (("Xa", "Xb"),), ("reml",)),
    "doses": Layout(_doses, "Xblock/Xa", (["diag(Xa)"],), treatments=CURVES),
    "doses on whole plots": Layout(_doses_on_whole_plots, "Xblock", treatments=CURVES),
    "common visits": Layout(_common_visits, "Xsubject", tuple(OVER_VISITS), methods=("reml",)),
    "smooth field": Layout(_sloping_field, None, SMOOTH, (None, "Xa"), (("Xa", "Xb"),), ("reml",)),
    "growth": Layout(_growth, "Xblock", (["Xa.spline(Xtime)"],), treatments=(("Xa", "Xb"),), methods=("reml",)),
    "diallel": Layout(_diallel, None, (["overlay(Xmother, Xfather)"],), methods=("reml",)),
    **{
        family: Layout(lambda rng: grid(Xblock=8, Xa=3, Xb=3), "Xblock/Xa", methods=("glmm",), family=family)
        for family in ("poisson", "negative-binomial", "gamma", "ordinal")
    },
    "second stage": Layout(
        lambda rng: grid(Xblock=5, Xa=3, Xb=3), "Xblock/Xa/Xb", ((),), methods=("reml",), has_known_errors=True
    ),
}


@dataclass(frozen=True)
class Model:
    """`units` says what the response and covariate were multiplied by, and what was then added to the response."""

    method: str
    data: pd.DataFrame
    treatments: tuple
    variance: tuple
    options: dict
    units: tuple = (1.0, 1.0, 0.0)
    names: dict = field(default_factory=dict)
    edits_data: bool = False

    def named(self, text):
        return re.sub(r"X[a-z]+", lambda found: self.names.get(found[0], found[0]), text)

    def unnamed(self, text):
        for old, new in self.names.items():
            text = text.replace(new, old)
        return text

    def fit(self):
        options = {"variance": " + ".join(self.variance)} if self.variance else {}
        options = {key: self.named(v) if isinstance(v, str) else v for key, v in (options | self.options).items()}
        if "known" in options:
            options["known"] = {self.named(name): matrix.copy() for name, matrix in options["known"].items()}
        data = self.data.rename(columns=self.names).copy()
        fit = getattr(es, self.method)(self.named(f"Xy ~ {' + '.join(self.treatments)}"), data, **options)
        for table in [data, *options.get("known", {}).values()] if self.edits_data else ():
            for column in table:
                table.loc[:, column] = table[column].to_numpy()[::-1].copy()
        return fit


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    layout = list(LAYOUTS.values())[seed % len(LAYOUTS)]
    data, method = layout.rows(rng), pick(layout.methods)
    groupings = [[name] for name in data if name not in ("Xtime", "Xunit", "Xplot", "Xdose")] + [
        [data.columns[0], "Xa"]
    ]
    for name in ("Xz", "Xy"):
        effects = (rng.normal(size=len(data))[classes(data, dict.fromkeys(term))] for term in groupings)
        data[name] = 10 + rng.normal(size=len(data)) + sum(effects) + data.get("Xz", 0) / 2
    data["Xw"] = rng.uniform(1, 3, len(data))
    options = {"blocks": layout.blocks, "random": pick(layout.random), "covariates": pick([None, "Xz"]), "ss_type": 3}
    variance = ()
    if layout.family:
        sizes = np.exp((data.Xy - data.Xy.mean()) / 4)
        scores = data.Xy.rank(pct=True).add(rng.normal(0, 0.3, len(data))).rank() // 20
        data["Xy"] = {"gamma": sizes, "ordinal": scores}.get(layout.family, rng.poisson(9 * sizes).astype(float))
        options |= {"family": layout.family, "estimation": "laplace"}
    elif method == "glmm":
        data["Xy"] = rng.poisson(data.Xw * np.exp(1 + data.Xy / 6)).astype(float)
        options |= {"family": "poisson", "exposure": "Xw", "dispersion": pick(["units", "scale"])}
    elif method == "reml":
        variance = pick([*layout.variances, *([()] if "anova" in layout.methods else [])])
        options |= {"unit_weights": pick([None, None, "Xw"]), "slopes": pick(["stratum", "stratum", "common"])}
    if layout.has_known_errors:
        data["Xv"] = data.Xw / 5
        options |= {"unit_weights": None, "unit_variances": "Xv"}
    if "known(Xa)" in variance:
        markers = rng.normal(size=(data.Xa.nunique(), 60))
        options["known"] = {"Xa": pd.DataFrame(markers @ markers.T / 60)}
    lost = rng.choice(len(data), pick([0, 1, 3]), replace=False)
    data.loc[lost, "Xy"] = np.nan
    data, treatments = data.drop(index=lost) if pick([0, 1]) else data, pick(layout.treatments)
    return Model(method, data, treatments, variance, options | ({"covariates": "Xz"} if "Xb.Xz" in treatments else {}))


def _shuffled_levels(model, rng):
    names = [name for name in ("Xa", "Xb", "Xblock", "Xrep", "Xsubject") if name in model.data]
    levels = {name: pd.Categorical(model.data[name], rng.permutation(model.data[name].unique())) for name in names}
    return replace(model, data=model.data.assign(**levels))


def _other_units(model, rng):
    response, covariate = 10.0 ** rng.integers(-6, 7, 2)
    response, origin = (1.0, 0.0) if model.method == "glmm" else (response, 1000 * response)
    data = model.data.assign(Xy=model.data.Xy * response + origin, Xz=(model.data.Xz - 2000) * covariate)
    if "Xv" in data:
        data["Xv"] *= response**2
    if "Xdose" in data:
        data["Xdose"] = (data.Xdose + 2000) * 10.0 ** rng.integers(-6, 7)
    return replace(model, data=data, units=(response, covariate, origin))


def _other_positions(convert):
    def change(model, rng):
        written = " ".join(model.variance)
        names = [name for name in ("Xtime", "Xrow", "Xcol") if re.search(rf"[( ]{name}[,)]", written)]
        if "spline" in written and convert(model.data.Xz).dtype.kind == "M":  # Its straight part needs numbers.
            return model
        return replace(model, data=model.data.assign(**{name: convert(model.data[name]) for name in names}))

    return change


def _copied_covariate(model, rng):
    if "Xb.Xz" in model.treatments:  # Only one of the two could have the separate slopes.
        return model
    covariates = model.options["covariates"] and "Xz + Xcopy"
    return replace(
        model, data=model.data.assign(Xcopy=model.data.Xz), options=model.options | {"covariates": covariates}
    )


def _other_dtypes(model, rng):
    return replace(model, data=model.data.astype({"Xy": "Float64", "Xz": object, "Xa": str, "Xb": "float32"}))


CHANGES = {
    "order of rows": lambda model, rng: replace(model, data=model.data.iloc[rng.permutation(len(model.data))]),
    "order of terms": lambda model, rng: replace(
        model, treatments=model.treatments[::-1], variance=model.variance[::-1]
    ),
    "order of levels": _shuffled_levels,
    "names of columns": lambda model, rng: replace(model, names={"Xa": "Zeta", "Xb": "Beta", "Xz": "Aleph"}),
    "a copy of the covariate": _copied_covariate,
    "units and origin": _other_units,
    "dtypes": _other_dtypes,
    "positions in single precision": _other_positions(lambda x: (20 + 1.7 * x).astype("float32")),
    "positions as times": _other_positions(lambda x: pd.Timestamp("2024-03-01") + pd.to_timedelta(5 * x, "h")),
    "editing the data afterwards": lambda model, rng: replace(model, edits_data=True),
}


def _pairs(table):
    """Whichever mean of a pair comes first."""
    first, second = (table[name].astype(float) for name in table if name[-2:] in ("_1", "_2"))
    pairs = table.drop(columns=[first.name, second.name, "lower", "upper", "t"])
    sign = np.sign(first - second)
    return pairs.assign(
        low=np.minimum(first, second), high=np.maximum(first, second), difference=sign * table.difference
    )


def _components(table):
    """An upper limit that is a million times its estimate only says that the data set none."""
    table = table.assign(upper=table.upper.mask(table.upper > 1e6 * table.variance.abs(), np.inf))
    names = {"se": "variance_se", "lower": "variance_lower", "upper": "variance_upper"}
    return table.drop(columns="cv", errors="ignore").rename(columns=names)


def _slopes(table):
    return table.drop(columns=["lower", "upper"], errors="ignore").rename(columns={"estimate": "b", "se": "b_se"})


def _along_the_doses(fit, table, columns):
    """With doses as shares of their range."""
    low, high = fit._record.layout.variables.ranges["Xdose"]
    shares = {f"dose_{name}": (table[name] - low * (name != "se")) / (high - low) for name in columns}
    return table.drop(columns=[*columns, "variable", "kind"]).assign(**shares).rename(columns={"response": "mean"})


# Each takes a fit, and a function that writes names as that fit has them.
TABLES = {
    "table": lambda fit, n: fit.table,
    "components": lambda fit, n: _components(fit.components),
    "slopes": lambda fit, n: _slopes(fit.slopes),
    "slope_test": lambda fit, n: fit.slope_test,
    "missing": lambda fit, n: fit.missing.drop(columns="Xplot", errors="ignore").rename(columns={"estimate": "mean"}),
    "residuals": lambda fit, n: fit.residuals.melt(
        var_name="stratum", value_name="effect", ignore_index=False
    ).reset_index(),
    "means": lambda fit, n: fit.means(n("Xb")),
    "cell means": lambda fit, n: fit.means(n("Xa.Xb")),
    "compare": lambda fit, n: _pairs(fit.compare(n("Xb"), adjust="tukey")),
    "compare within": lambda fit, n: _pairs(fit.compare(n("Xa"), by=n("Xb"))),
    "sed": lambda fit, n: fit.sed(n("Xa.Xb")).drop(columns="formula"),
    "contrast": lambda fit, n: fit.contrast(n("Xb"), "poly"),
    "split": lambda fit, n: fit.split({n("Xb"): 1}),
    "trends": lambda fit, n: fit.trends(n("Xb")).query("power == 1").drop(columns=["lower", "upper"]),
    "separate slopes": lambda fit, n: _slopes(fit.trends(n("Xz"), by=n("Xb"))),
    "simple_effects": lambda fit, n: fit.simple_effects(n("Xb"), by=n("Xa")),
    "fitted": lambda fit, n: fit.fitted.rename("mean").reset_index(),
    "effects of levels": lambda fit, n: (
        fit.coefficients.query(f"source == {n('Xa.Xb')!r} or source == {n('Xb.Xa')!r}")
        .assign(source="", level=lambda table: [str(sorted(map(float, cell.split(", ")))) for cell in table.level])
        .groupby("level", as_index=False)[["estimate", "se", "df"]]
        .sum()
    ),
    "lack_of_fit": lambda fit, n: es.lack_of_fit(fit),
    "optimum": lambda fit, n: _along_the_doses(
        fit, fit.optimum("Xdose", by=n("Xa")), ["estimate", "se", "lower", "upper"]
    ),
    "effect_sizes": lambda fit, n: es.effect_sizes(fit),
    "assumptions": lambda fit, n: es.assumptions(fit).query("test != 'equal variances'"),
    "slope_homogeneity": lambda fit, n: es.slope_homogeneity(fit),
    "covariate_effects": lambda fit, n: es.covariate_effects(fit).query("covariate != 'Xcopy'"),
    "manova": lambda fit, n: es.manova(fit),
    "correlations": lambda fit, n: (
        fit.parameters.query("parameter.str.startswith('rho')")
        .set_axis(["stratum", "parameter", "rho", "rho_se"], axis=1)
        .assign(parameter=lambda table: table.parameter.str.replace("=.*", "", regex=True))
    ),
    "blups": lambda fit, n: fit.blups(n("Xa")),
    "blups of subjects": lambda fit, n: fit.blups("Xsubject").drop(columns=["slope", "slope_se"], errors="ignore"),
    "ammi": lambda fit, n: es.ammi(fit, n("Xa"), n("Xb"), axes=1).table,
    "gge": lambda fit, n: es.gge(fit, n("Xa"), n("Xb"), axes=1).fitted,
    "stability": lambda fit, n: es.stability(fit, n("Xa"), n("Xb")),
    "heritability": lambda fit, n: pd.DataFrame({"term": ["Xa"], "share": fit.heritability(n("Xa"))}),
}
_KEYS = {
    "stratum",
    "source",
    "covariate",
    "same",
    "contrast",
    "test",
    "parameter",
    "term",
    "index",
    "low",
    "high",
    "level",
}
_LOCATIONS = {"mean", "lower", "upper", "unadjusted", "predicted"}
# The powers of the response's unit and of the covariate's. Other columns have no unit.
_POWERS = {
    **dict.fromkeys(
        [*_LOCATIONS, "difference", "se", "sed", "sed_min", "sed_max", "lsd", "effect", "estimate", "sd"], (1, 0)
    ),
    **dict.fromkeys(["ss", "ms", "variance", "variance_se", "variance_lower", "variance_upper"], (2, 0)),
    **dict.fromkeys(["deviation_ms", "ecovalence", "shukla", "superiority"], (2, 0)),
    **dict.fromkeys(["b", "b_se"], (1, -1)),
}


def _label(model, cell):
    try:
        return str(float(cell))
    except (TypeError, ValueError):
        return ".".join(sorted(model.unnamed(str(cell)).split(".")))


def tables(model):
    """Each table in the first units, sorted by its labels; None where it is refused. No other error is caught."""
    try:
        fit = model.fit()
    except es.InputError:
        return None
    found, asked = {}, TABLES
    if isinstance(fit, es.RemlFit) and (TABLES["correlations"](fit, None).rho > 0.999).any():
        # A correlation near 1 is a random walk, which has no definite variance. Only differences are defined.
        asked = {name: TABLES[name] for name in ("table", "compare", "contrast")}
    for name, ask in asked.items():
        try:
            table = ask(fit, model.named).rename(columns=model.unnamed)
        except es.InputError:
            found[name] = None
            continue
        except AttributeError as error:
            if error.obj is not fit:
                raise
            continue
        keys = sorted(column for column in table if column in _KEYS or column.startswith("X"))
        labels = [
            " ".join(_label(model, cell) for cell in row) for row in table[keys].itertuples(index=False, name=None)
        ]
        table = table.drop(columns=keys).astype(float).set_axis(labels or range(len(table)))
        for column in table:
            response, covariate = _POWERS.get(column, (0, 0))
            table[column] -= model.units[2] * (column in _LOCATIONS)
            table[column] /= model.units[0] ** response * model.units[1] ** covariate
        found[name] = table.sort_index(kind="stable")
    return found


def differences(first, second, tolerance):
    """A line for each table that differs."""
    if first is None or second is None:
        return [] if first is second else ["only one of the fits is refused"]
    found = []
    for name, table in first.items():
        other = second.get(name)
        if table is None or other is None:
            found += [] if table is other else [f"{name} is refused for only one"]
        elif not (table.index.equals(other.index) and table.columns.equals(other.columns)):
            found.append(f"{name} has other rows or columns: {set(table.index) ^ set(other.index)}")
        else:
            for column in table:
                one, two = table[column].to_numpy(), other[column].to_numpy()
                size = max(np.abs(one[np.isfinite(one)]).max(initial=0), 1e-3)
                if not np.allclose(one, two, rtol=0, atol=tolerance * size, equal_nan=True):
                    found.append(f"{name}: {column} is {one[:6].round(5)}, and then {two[:6].round(5)}")
    return found
