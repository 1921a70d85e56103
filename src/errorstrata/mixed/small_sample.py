"""Inference on the fixed effects that allows for estimating the variances.

The parameters are the variance ratios, rho and the log of the scale. Kenward and Roger's (1997) method
is used without second derivatives of the variance matrix; they are zero unless there is a rho.
"""

from functools import cached_property

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.inference.distributions import f_tail, pooled_df, whole_if_close
from errorstrata.inference.estimates import Errors, Estimates, Form, square
from errorstrata.mixed.likelihood import State
from errorstrata.mixed.search import is_definite, scaled_inverse


class SmallSample:
    """`names` are those of the random terms and then the residual."""

    def __init__(self, state: State, names: list[str], kenward_roger: bool) -> None:
        self.state, self.names, self.kenward_roger = state, names, kenward_roger
        count, terms = len(state.parameters), len(state.ratios)
        inside = np.append(state.ratios > 0, np.ones(count + 1 - terms, bool))
        inner = np.ix_(inside, inside)
        use_observed = not kenward_roger and count == terms and is_definite(state.observed[inner])
        self._inside = np.zeros((count + 1, count + 1))
        self._inside[inner] = scaled_inverse((state.observed if use_observed else state.expected)[inner])
        # A component at zero is still uncertain for Kenward and Roger, and taken as known for Satterthwaite.
        self.covariance = scaled_inverse(state.expected) if kenward_roger else self._inside
        self._shares = np.concatenate([state.ratios, np.zeros(count - terms), [1.0]])
        self._to_variances = state.scale * np.column_stack([np.eye(count + 1)[:, :-1], self._shares])

    def components(self) -> tuple[Floats, Floats]:
        """The variances, in the order of `names`, and their standard errors."""
        chosen = [*range(len(self.state.ratios)), -1]
        variances = self.state.scale * self._shares[chosen]
        se = np.sqrt((self._to_variances @ self._inside @ self._to_variances.T).diagonal()[chosen])
        return variances, np.where(variances > 0, se, np.nan)

    def rho_se(self) -> float:
        return float(np.sqrt(self._inside[-2, -2]))

    @cached_property
    def _inflation(self) -> Floats:
        """What Kenward and Roger add to the whitened coefficients' covariance, over s2."""
        state, width = self.state, len(self.state.whitened)
        total = np.zeros((width, width))
        weighted = [state.d(i, f) for i, f in enumerate(state.f)]
        for i, own in enumerate(weighted):
            shares = self.covariance[i, :-1]
            through = sum(w * state.between(i, j, weighted[j]) for j, w in enumerate(shares))
            explained = sum(w * p for w, p in zip(shares, state.sensitivities, strict=True))
            total += own.T @ (through - state.f[i] @ explained)
        return total + total.T

    def estimates(self, functions: Floats, offset: float, unknown: Form | None, confounded: Floats | None) -> Estimates:
        """Linear functions of the coefficients. Any that has a part in `confounded` has an unknown variance."""
        state = self.state
        rows = functions @ state.to_natural
        forms = [Form(rows @ p, rows) for p in state.sensitivities] + [square(rows)]
        count = len(forms)
        weights = np.eye(count + 1)
        weights[: count - 1, count - 1] = -self._shares[:-1]
        covariance = np.zeros((count + 1, count + 1))
        covariance[:-1, :-1] = self._to_variances @ self.covariance @ self._to_variances.T
        symbols = [f"V[{name}]" for name in self.names]
        symbols[-1:-1] = [""] * (count - len(symbols))
        errors = Errors([*symbols, "?"], np.append(state.scale * self._shares, np.nan), covariance)
        if confounded is not None:
            forms.append(square(confounded))
        inflation = Form(state.scale * rows @ self._inflation, rows) if self.kenward_roger else None
        values = offset + rows @ state.whitened[:, 0]
        return Estimates(values, forms, weights[: len(forms)], len(forms), errors, unknown, inflation)

    def test(self, hypothesis: Floats) -> tuple[int, float, float, float]:
        """df, denominator df, F and p for independent rows that are all zero under the hypothesis."""
        state, df = self.state, len(hypothesis)
        rows = hypothesis @ state.to_natural
        if self.kenward_roger:
            den_df, statistic = self._kenward_roger(np.linalg.qr(rows.T)[0].T)
        else:
            rows = np.linalg.svd(rows, full_matrices=False)[2]
            gradients = np.column_stack([*(((rows @ p) * rows).sum(axis=1) for p in state.sensitivities), np.ones(df)])
            den_df = pooled_df(2 / ((gradients @ self.covariance) * gradients).sum(axis=1))
            statistic = float(((rows @ state.whitened) ** 2).mean()) / state.scale
        den_df = float(whole_if_close(np.array(den_df)))
        return df, den_df, statistic, float(f_tail(statistic, df, den_df))

    def _kenward_roger(self, rows: Floats) -> tuple[float, float]:
        state, q = self.state, len(rows)
        moved = [rows @ p @ rows.T for p in state.sensitivities] + [np.eye(q)]
        traces = np.array([np.trace(matrix) for matrix in moved])
        a1 = float(traces @ self.covariance @ traces)
        a2 = float(np.vdot(self.covariance, [[np.vdot(one, other) for one in moved] for other in moved]))
        values = rows @ state.whitened[:, 0]
        wald = float(values @ np.linalg.solve(np.eye(q) + rows @ self._inflation @ rows.T, values)) / state.scale / q
        # Where the test is exact, or on very few df, the moments that are matched below do not exist.
        if abs(a1 - q * a2) > 1e-9 * a1 and a2 < q:
            b = (a1 + 6 * a2) / (2 * q)
            g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
            c1, c2, c3 = (top / (3 * q + 2 * (1 - g)) for top in (g, q - g, q + 2 - g))
            spread = (1 + c1 * b) * (1 - a2 / q) ** 2 / ((1 - c2 * b) ** 2 * (1 - c3 * b))
            den_df = 4 + (q + 2) / (spread - 1)
            if den_df > 2:
                return den_df, wald * den_df * (1 - a2 / q) / (den_df - 2)
        return 2 * q / a2, wald
