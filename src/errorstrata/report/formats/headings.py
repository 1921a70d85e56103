"""The words that head a table's columns in a report. JSON and DataFrames keep the keys."""

import re

# For columns of numbers. Any other key gets a capital, and spaces for its underscores.
_OF_NUMBERS = {
    **{key: key for key in ("df", "n", "p", "q", "t", "s.e.d.", "l.s.d. (5%)")},
    "ss": "Sum of squares",
    "ms": "Mean square",
    "num_df": "Numerator df",
    "den_df": "Denominator df",
    "cov_ef": "Covariance efficiency",
    "se": "Standard error",
    "sd": "Standard deviation",
    "cv%": "CV (%)",
    "lower": "Lower limit",
    "upper": "Upper limit",
    "min": "Smallest",
    "max": "Largest",
    "sed": "s.e.d.",
    "sed_min": "Smallest s.e.d.",
    "sed_max": "Largest s.e.d.",
    "lsd": "l.s.d.",
    "chi2": "Chi-squared",
    "deviation_ms": "Deviation mean square",
    "slope_se": "Standard error of the slope",
    "shukla": "Shukla's variance",
    "aic": "AIC",
    "loglik": "Log likelihood",
    "unadjusted": "Unadjusted mean",
    "pse": "Pseudo standard error",
    "p_simultaneous": "Simultaneous p",
    "partial_eta2": "Partial eta squared",
    "generalized_eta2": "Generalized eta squared",
    "partial_omega2": "Partial omega squared",
    "wilks": "Wilks's lambda",
    "pillai": "Pillai's trace",
    "epsilon_gg": "Greenhouse-Geisser epsilon",
    "epsilon_hf": "Huynh-Feldt epsilon",
    "p_gg": "Greenhouse-Geisser p",
    "p_hf": "Huynh-Feldt p",
    "p_conservative": "Conservative p",
    "mauchly_w": "Mauchly's W",
    "mauchly_p": "Mauchly's p",
    "among_slope": "Slope among",
    "among_se": "Standard error among",
    "within_slope": "Slope within",
    "within_se": "Standard error within",
    "ss_among": "Sum of squares among",
    **{f"ss_{part}": f"Sum of squares of the {part}" for part in ("difference", "remainder")},
    **{f"{key}_{part}": f"{key} of the {part}" for key in ("F", "df", "p") for part in ("difference", "remainder")},
    **{f"{key}_smith": f"Smith's {key}" for key in ("F", "df", "p")},
}
# Other columns of text are the user's factors, whose names stay as they are.
_OF_TEXT = {
    **{
        key: key.capitalize()
        for key in (
            *("source", "stratum", "covariate", "comparison", "contrast", "test", "letters", "level", "parameter"),
            *(
                "term",
                "response",
                "remark",
                "unit",
                "verdict",
                "formula",
                "model",
                "kind",
                "variable",
                "exact",
                "expected mean square",
            ),
        )
    },
    "m.v.": "Missing",
    "same": "At the same",
}
# A terminal is narrow.
_BRIEF = {"num_df": "num. df", "den_df": "den. df", "cov_ef": "cov. efficiency"}
_OF_A_PAIR = re.compile(r"(.+)_([12])")


def headings_of(keys: list[str], is_number: list[bool], is_brief: bool) -> list[str]:
    """`is_brief` leaves the keys that are words or the usual abbreviations as they are."""
    headings = []
    for key, holds_numbers in zip(keys, is_number, strict=True):
        pair = _OF_A_PAIR.fullmatch(key)
        if is_brief:
            headings.append(_BRIEF.get(key, _OF_NUMBERS.get(key, key) if "_" in key else key) if holds_numbers else key)
        elif holds_numbers:
            headings.append(_OF_NUMBERS.get(key, key[:1].upper() + key[1:].replace("_", " ")))
        elif pair and {f"{pair[1]}_1", f"{pair[1]}_2"} <= set(keys):
            headings.append(f"{'First' if pair[2] == '1' else 'Second'} {pair[1]}")
        else:
            headings.append(_OF_TEXT.get(key, key))
    return headings
