"""Mixed models in R, from an environment with conda-forge's r-lme4, r-ordinal, r-glmmtmb,
r-geepack, r-marginaleffects and r-refund."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.common import ONE_THREAD

_PREDICT = """
library(lme4)
model <- if ({binary}) {{
    control <- glmerControl("nloptwrap", calc.derivs = FALSE)  # the default stalls on rare events
    glmer({formula}, table, binomial("probit"), control = control)
}} else {{
    lmer({formula}, table)
}}
X <- model.matrix(nobars({formula})[-2], table)[, names(fixef(model)), drop = FALSE]
own <- ranef(model, condVar = TRUE)$subject
Z <- cbind(1, table$time)[, seq_len(ncol(own)), drop = FALSE]
at <- match(as.character(table$subject), rownames(own))
result <- data.frame(mean = drop(X %*% fixef(model)), variance = 0)
for (i in seq_len(nrow(table))) {{
    V <- if (is.na(at[i])) VarCorr(model)$subject[, ] else attr(own, "postVar")[, , at[i]]
    result$variance[i] <- drop(Z[i, ] %*% as.matrix(V) %*% Z[i, ])
}}
result$mean <- result$mean + rowSums(Z * as.matrix(own)[at, , drop = FALSE], na.rm = TRUE)
"""
_FITS = {
    "gaussian": "lme4::lmer({fixed} + (t | subject), table)",
    "binary": "lme4::glmer({fixed} + (1 | subject), table, binomial('probit'), nAGQ = 25)",
    "ordinal": "ordinal::clmm(update({fixed} + (1 | subject), ordered(.) ~ .), data = table, "
    "link = 'probit', nAGQ = 15)",
    "count": "glmmTMB::glmmTMB({fixed} + (1 | subject), table, glmmTMB::nbinom2)",
}
_EFFECT = """
table$subject <- factor(table$subject)
for (package in c("lme4", "ordinal", "glmmTMB")) loadNamespace(package)
seconds <- system.time(rows <- coef(summary({fit})))[["user.self"]]
if (is.list(rows)) rows <- rows$cond
result <- data.frame(estimate = rows["{term}", 1], error = rows["{term}", 2], seconds)
"""
_FACE = """
loadNamespace("refund")
curves <- as.matrix(table)
once <- function() system.time(for (k in 1:10) refund::fpca.face(curves, npc = 5))
result <- data.frame(seconds = min(replicate({repeats}, sum(once()[1:2]))) / 10)
"""
_PFR = """
library(refund)
curves <- as.matrix(table[-(1:2)])
result <- data.frame(estimate = rep(NA, nrow(table)))
for (k in unique(table$fold)) {
    test <- table$fold == k
    train <- data.frame(score = table$score[!test], X = I(curves[!test, ]))
    model <- pfr(score ~ lf(X, k = 30, bs = "ps"), data = train)
    result$estimate[test] <- predict(model, newdata = list(X = curves[test, ]))
}
"""
_RISK_DIFFERENCE = """
table$subject <- factor(table$subject)
model <- geepack::geeglm({fixed}, binomial, table, id = subject, corstr = "exchangeable")
rows <- marginaleffects::avg_comparisons(model, variables = "{term}")
result <- data.frame(estimate = rows$estimate, error = rows$std.error)
"""


def run(environment, code, table):
    """Return the data frame `result` that R code makes of `table`."""
    if environment is None:
        raise SystemExit(f"Give --r, the folder of an environment with R. {__doc__}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table.to_csv(folder / "table.csv", index=False)
        classes = ", ".join(
            f'"{"numeric" if dtype.kind in "iuf" else "factor"}"' for dtype in table.dtypes
        )
        script = f'table <- read.csv("table.csv", colClasses = c({classes}))\n{code}\n'
        (folder / "peer.R").write_text(script + 'write.csv(result, "result.csv")\n')
        programs = environment.absolute() / "bin"  # brms needs the compiler there
        variables = os.environ | ONE_THREAD | {"PATH": f"{programs}:{os.environ['PATH']}"}
        command = [programs / "Rscript", "peer.R"]
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return pd.read_csv(folder / "result.csv")


def lme4_predictions(environment, table, response, family, mean, random):
    """Return E[Y] in each row; a probability both at and integrated over the subject's effects."""
    numbers = table.drop(columns=["subject", response]).select_dtypes("number")
    scaled = (numbers - numbers.mean()) / numbers.std()  # lme4's optimiser asks for that
    table = table.assign(**scaled, time=scaled["t"])
    formula = f"{response} ~ {mean.replace('bs(', 'splines::bs(')} + ({random} | subject)"
    code = _PREDICT.format(formula=formula, binary=str(family == "binary").upper())
    result = run(environment, code, table)
    if family == "binary":
        return [ndtr(result["mean"] / np.sqrt(1 + v)).to_numpy() for v in (0, result["variance"])]
    return [result["mean"].to_numpy()]


def effect(environment, table, family, fixed, term):
    """Return a coefficient, its standard error and the CPU seconds, with a random intercept."""
    code = _EFFECT.format(fit=_FITS[family].format(fixed=fixed), term=term)
    return tuple(run(environment, code, table).iloc[0, 1:])


def face_seconds(environment, curves, repeats):
    """Return the best CPU time of refund's fpca.face for five components and their scores."""
    return run(environment, _FACE.format(repeats=repeats), pd.DataFrame(curves))["seconds"][0]


def pfr(environment, curves, score, fold):
    """Return held-out predictions by refund's pfr, with the model of its own example on DTI."""
    table = pd.concat([score.rename("score"), fold.rename("fold"), curves], axis=1)
    return run(environment, _PFR, table)["estimate"].set_axis(table.index)


def risk_difference(environment, table, fixed, term):
    """Return GEE's average difference between probabilities, and its standard error."""
    code = _RISK_DIFFERENCE.format(fixed=fixed, term=term)
    return tuple(run(environment, code, table).iloc[0, 1:])
