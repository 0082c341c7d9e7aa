"""JAGS, driven through its command line.

- "glm" loads the glm module, which draws beta and alpha as one block.
- "latent" spells out the binary response's latent values, so that every update is conjugate.
"""

import os
import pty
import subprocess
import tempfile
import tty
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE, STDOUT

import numpy as np
import psutil

from benchmarks.samplers.model import BETA_SD, NOISE, Chain, from_precision

FORMS = ["glm", "latent"]
BINARY = {
    "glm": "probit(p[k]) <- mean2[k]; y2[k] ~ dbern(p[k])",
    "latent": "w[k] ~ dnorm(mean2[k], 1); y2[k] ~ dinterval(w[k], 0)",
}
# Only the four B-splines that are not zero at a location enter its mean.
RESPONSE = """
  for (j in 1:n_terms) {{ beta[j, {p}] ~ dnorm(0, {beta_precision}) }}
  for (r in 1:n_rows{p}) {{ fixed{p}[r] <- inprod(design{p}[r, ], beta[, {p}]) }}
  for (k in 1:n{p}) {{
    mean{p}[k] <- fixed{p}[row{p}[k]]
      + inprod(basis{p}[k, ], alpha[subject{p}[k], first{p}[k]:(first{p}[k] + 3)])
    {likelihood}
  }}
"""
MODEL = """model {{
  precision ~ dwish(identity, df)
  weight ~ dgamma({noise[0]}, {noise[1]})
  for (i in 1:n_subjects) {{ alpha[i, 1:(df - 2)] ~ dmnorm(zero, precision) }}
  {responses}
}}
"""


def sample(model, form, plan):
    with tempfile.TemporaryDirectory() as name, _jags(Path(name).resolve()) as run:
        _write_inputs(Path(name), model, form, plan)
        if form == "glm":
            run("load glm")
        run("model in model.bug", "data in data.R", "compile", "parameters in start.R")
        ready = run("initialize")
        # Gibbs updates have nothing to tune, so warm-up may stop at a fifth of the budget.
        tuned, done = ready, 0
        while done < plan.tune and tuned - ready <= plan.budget / 5:
            tuned, done = run("update 5"), done + 5
        run("monitor beta", "monitor weight", "monitor precision")
        now, kept = tuned, 0
        while kept < plan.least or now - ready < plan.budget:
            now, kept = run("update 10"), kept + 10
        run("coda *")
        return Chain(_read_draws(Path(name), model, kept), now - ready, tuned - ready, ready)


@contextmanager
def _jags(folder):
    """Yield a function that runs commands, and returns the CPU seconds that JAGS has used."""
    keyboard, terminal = pty.openpty()  # from a pipe, JAGS would wait for the end of its input
    tty.setcbreak(terminal)
    process = subprocess.Popen(
        ["jags"], cwd=folder, text=True, stdin=terminal, stdout=PIPE, stderr=STDOUT
    )

    def run(*commands):
        os.write(keyboard, "\n".join([*commands, "pwd", ""]).encode())
        said = ""
        while str(folder) not in said and (line := process.stdout.readline()):
            said += line
        if "error" in said.lower() or str(folder) not in said:
            raise RuntimeError(f"JAGS failed at {commands}:\n{said}")
        return sum(psutil.Process(process.pid).cpu_times()[:2])

    with process:
        try:
            yield run
        finally:
            process.kill()
            os.close(keyboard)
            os.close(terminal)


def _write_inputs(folder, model, form, plan):
    responses = "".join(
        RESPONSE.format(p=p, beta_precision=BETA_SD**-2, likelihood=likelihood)
        for p, likelihood in [(1, "y1[k] ~ dnorm(mean1[k], weight)"), (2, BINARY[form])]
    )
    (folder / "model.bug").write_text(MODEL.format(noise=NOISE, responses=responses))
    size = 2 * model.n_functions
    data = {"identity": np.eye(size), "zero": np.zeros(size), "df": model.df}
    data |= {"n_subjects": model.n_subjects, "n_terms": model.design.shape[2]}
    (folder / "data.R").write_text(_dump(data | _observations(model, 0) | _observations(model, 1)))

    state = plan.states[-1]
    start = {
        "beta": state.beta.T,
        "alpha": state.alpha.reshape(-1, size),
        "precision": state.precision,
    }
    start |= {"weight": 1 / state.noise_variance, ".RNG.seed": plan.seed}
    if form == "latent":
        start["w"] = model.y[1][model.seen[1]] - 0.5
    (folder / "start.R").write_text(_dump(start) + '".RNG.name" <- "base::Mersenne-Twister"\n')


def _observations(model, response):
    subject, slot = np.nonzero(model.seen[response])
    basis = model.basis[subject % len(model.basis), slot]
    design, row = np.unique(
        model.design[subject % len(model.design), slot], axis=0, return_inverse=True
    )
    first = np.minimum(np.argmax(basis > 0, axis=1), model.n_functions - 4)
    values = {
        "n": len(subject),
        "n_rows": len(design),
        "y": model.y[response, subject, slot],
        "subject": subject + 1,
        "design": design,
        "row": row.ravel() + 1,
        "basis": np.take_along_axis(basis, first[:, None] + np.arange(4), axis=1),
        "first": first + response * model.n_functions + 1,
    }
    return {f"{name}{response + 1}": value for name, value in values.items()}


def _dump(arrays):
    """Return arrays in the format of R's dump()."""
    text = ""
    for name, array in arrays.items():
        value = "c({})".format(", ".join(f"{x:.17g}" for x in np.ravel(array, order="F")))
        if np.ndim(array) == 2:
            value = f"structure({value}, .Dim = c{np.shape(array)})"
        text += f'"{name}" <- {value}\n'
    return text


def _read_draws(folder, model, n_draws):
    values = np.loadtxt(folder / "CODAchain1.txt", usecols=1).reshape(-1, n_draws).T
    index = np.loadtxt(folder / "CODAindex.txt", usecols=0, dtype=str)
    beta, weight, precision = (
        values[:, np.char.startswith(index, name)] for name in ("beta", "weight", "precision")
    )
    size = 2 * model.n_functions
    return from_precision(model, beta, 1 / weight, precision.reshape(-1, size, size))
