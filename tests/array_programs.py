"""Random NumPy programs, as source text, for `test_modes.py`.

A program is a function of three variables, made of a few statements from `STEPS`. Each statement
is tried on floats as it is drawn, and one that NumPy refuses is left out.

To add a step, add its text. The fields are filled in as follows.

    a, b    any earlier result           r, s    a real one
    u, w    one of shape (3,)            p, q    a real one of shape (3,)
    m, n    one of shape (3, 3)          g       a real one of shape (3, 3)
    c       a plain number               k       a power of ten, from 1e-200 to 1e200
    d       data of shape (3,), which may hold zeros and infinities
    i, j    an index                     new     the name of the step's result

A capital letter is the same result itself, to be viewed, written to or compared. A small letter is
read for arithmetic, so `Program.function` can put rounding errors there.
"""

import functools
import itertools
import string
import warnings
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st


def _each(template, words):
    return [template.replace("#", word) for word in words.split()]


STEPS = {
    "arithmetic": [
        *_each("{a} # {b}", "+ - * /"),
        *_each("{a} ** #", "2 3 -1 -2 0 0.5 1.5"),
        *["{c} + {a}", "{c} - {a}", "{c} * {a}", "{c} / {a}", "-{a}", "{r} ** {s}", "2.0 ** {r}"],
    ],
    "functions": [
        *_each("np.#({a})", "exp log sqrt sin cos tanh arctan square reciprocal"),
        *_each("np.#({r})", "exp expm1 log1p sinh cosh arcsinh arcsin cbrt"),
        *_each("np.#({r}, {s})", "hypot arctan2 logaddexp"),
        *["np.log(1 + np.exp({r}))", "1 / (1 + np.exp(-{r}))"],
    ],
    "views": [
        *_each("{U}#", "[::-1] [{i}] [:,None] [None] [1:] [[2,0,0]] [...] .copy()"),
        *_each("{M}#", ".T [{i}] [:,{i}] [{i},{j}] [::-1] [:2,1:] .diagonal()"),
        *["np.roll({U}, 1)", "np.stack([{U}, {W}, {U}[::-1]])", "np.zeros_like({A})"],
    ],
    "updates": [
        *_each("{A} #= {b}", "+ - * /"),
        *_each("{U}[{i}] #= {w}[{j}]", "+ * /"),
        *_each("{U}[1:] #= {W}[:-1]", "+ *"),
        *["{U}[{i}] = {W}[{j}]", "{U}[{i}] = {c}", "{U}[:] = {W}[::-1]", "{U}[[0, 0, 2]] += {w}"],
        *["{M}[{i}] = {U}", "{M}[:, {i}] *= {u}", "{M} += {M}.T", "np.fill_diagonal({M}, {c})"],
        *["np.add.at({U}, [0, 0, 2], {w})", "np.multiply({u}, {w}, out={U})"],
        *["{new} = {U}[::-1]; {new}[{i}] = {w}[{j}] ** 2", "{new} = {M}.T; {new}[{i}] += {u}"],
    ],
    "masks": [
        *_each("np.#({r}, {s})", "maximum minimum"),
        *["np.where({R} > {c}, {a}, {b})", "np.where({R} < {S}, {a}, {c})", "({R} > {c}) * {a}"],
        *["np.where({R} > 0, np.sqrt({r}), 0.0)", "np.maximum({r}, 0)", "np.clip({r}, -1, 1)"],
        *["abs({r})", "np.sort({p})", "{U}[{P} > {c}]", "{U}[np.argmax({P})]"],
        *["{U}[{P} > {c}] = {c}", "{U}[{P} < {c}] *= 2", "{a} if {P}[{i}] > {c} else 2 * {a}"],
    ],
    "reductions": [
        *_each("np.#({a})", "sum prod mean var std linalg.norm"),
        *_each("np.#({u})", "cumsum cumprod diff"),
        *_each("np.#({r})", "max min median"),
        *["{m}.sum(axis=0)", "{m}.prod(axis=1)", "{g}.max(axis=1)", "np.linalg.norm({u}) ** 2"],
    ],
    "linear algebra": [
        *["{u} @ {w}", "{m} @ {u}", "{m} @ {n}", "np.outer({u}, {w})", "np.cross({u}, {w})"],
        *["np.einsum('ij,j,i->i', {m}, {u}, {w})", "np.trace({m})", "np.diag({u}) + MATRIX"],
        *_each("np.linalg.#", "det({m}) inv({m}) solve({m},{u}) solve(MATRIX,{u}) slogdet({g})[1]"),
        *_each("np.linalg.#", "eigvalsh({g}) svdvals({g}) pinv({g}[:2]) cholesky({g}@{g}.T+EYE)"),
    ],
    "complex steps": [
        *["{r} + 1j * {s}", "{a} + 0j", "1j * {a}", "np.exp(1j * {r})", "(0.6 - 0.8j) * {a}"],
        *["{A}.real", "{A}.imag", "np.conj({a})", "abs({a})", "np.angle({a})", "np.fft.fft({u})"],
    ],
    "data": [*_each("{d} # {a}", "+ - * /"), "{a} / {d}", "{d} ** {r}", "np.minimum({r}, {d})"],
    "scales": ["{k} * {a}", "{a} / {k}", "{a} + {k}", "400 * {a}", "np.log({k} * {a})"],
}

HEADER = """\
import numpy as np

EYE = np.eye(3)
MATRIX = np.array([[2.0, 0.5, 0.0], [-1.0, 3.0, 0.25], [0.5, 0.0, 1.5]])

"""

_ORDINARY = [0.7, 1.3, -0.4, 2.1, -1.6, 0.25, 3.2]
_POWERS = [1e200, 1e-200, 1e160, 1e-160, 1e100, 1e-100, 1e20, 1e-20]
_DATA = ["1.5", "0.0", "0.0", "2.0", "-0.5", "np.inf", "-np.inf"]
_LITERALS = {"c": ["0.5", "0.0", "1.0", "-2.0"], "k": _POWERS, "i": "012", "j": "012"}
# For each letter: the shape that it needs, and whether it must be real.
_OPERANDS = {
    **dict.fromkeys("ab", (None, False)),
    **dict.fromkeys("rs", (None, True)),
    **dict.fromkeys("uw", ((3,), False)),
    **dict.fromkeys("pq", ((3,), True)),
    **dict.fromkeys("mn", ((3, 3), False)),
    "g": ((3, 3), True),
}
_COMPOUND = ["linalg", "fft", "std", "var", "angle", "abs({a})", "hypot", "arctan2", "logaddexp"]
_FIRST_MATRICES = ["np.diag({p}) + MATRIX", "{p} * MATRIX", "np.outer({p}, {q})", "np.diag({p})"]


def _determinant(errors, m):
    """With errors in its terms. Those of the entries alone hardly move it at rank 1."""
    left, right = np.roll(m, -1, axis=1), np.roll(m, 1, axis=1)
    return np.sum(errors(m[0] * left[1] * right[2]) - errors(m[0] * right[1] * left[2]))


class Program(NamedTuple):
    """Statements and a point. Marks show where rounding errors arise.

    They stand around each «operand» of arithmetic, and each ‹compound step› such as a norm.
    """

    statements: tuple[str, ...]
    point: tuple[float, ...]

    def source(self, marks=("", "", "", "")):
        body = "".join(f"    {line}\n" for line in self.statements)
        body = body.translate(dict(zip(map(ord, "«»‹›"), marks, strict=True)))
        return f"{HEADER}def f(x):\n{body}"

    def function(self, errors=None):
        """The program as a function. What is marked passes through `errors`, if that is given."""
        names = {"errors": errors, "det": functools.partial(_determinant, errors)}
        marked = self.source(("errors(", ")", "errors(", ", compound=True)"))
        exec(marked.replace("np.linalg.det", "det") if errors else self.source(), names)
        return names["f"]

    def __repr__(self):
        return f"\n{self.source()}\npoint = np.array({list(self.point)})\n"


def _results(statements, point):
    """The program's variables on floats, or None if they have no definite values."""
    f = Program((*statements, "return locals()"), point).function()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error")  # such as for the mean of nothing, or a lost imaginary part
        try:
            results = f(np.array(point))
        except (ValueError, TypeError, IndexError, Warning):
            return None
    # Which parts of a product with a complex infinity are NaN depends on how it is written.
    is_vague = any(np.iscomplexobj(x) and np.isinf(x).any() for x in results.values())
    return None if is_vague else results


def _is_vague(step, results):
    """Whether NumPy's own result for a step may be an accident."""
    if step.endswith(".5"):  # (-inf) ** 0.5 is inf for a scalar and NaN for an array
        return any(np.any(x == -np.inf) for x in results.values())
    needs_finite = "fft" in step or ("linalg" in step and "norm" not in step)
    return needs_finite and not all(np.isfinite(x).all() for x in results.values())


def _fitting(results, letter):
    """The names that can stand for a letter, the latest first."""
    shape, real = _OPERANDS[letter]
    return [
        name
        for name, value in reversed(results.items())
        if shape in (None, np.shape(value)) and np.size(value)
        if np.isrealobj(value) or not real
    ]


def _fields(step):
    return [field for _, field, _, _ in string.Formatter().parse(step) if field]


def _statement(choose, step, results):
    words = {"new": f"v{len(results)}"}
    for field in _fields(step):
        if field in _LITERALS:
            words[field] = words.get(field) or choose(_LITERALS[field])
        elif field == "d":
            words[field] = f"np.array([{', '.join(choose(_DATA) for _ in range(3))}])"
        elif field not in words:
            names = _fitting(results, field.lower())
            name = choose(names[:1] * 3 + names)  # long chains are the harder test
            words |= {field.upper(): name, field.lower(): f"«{name}»"}
    is_update = "= " in step or step.startswith(("np.add.at", "np.fill")) or "out=" in step
    if any(word in step for word in _COMPOUND):
        step = f"‹{step}›"
    return (step if is_update else "{new} = " + step).format(**words)


def _point(choose):
    """Mostly ordinary points, and some with zeros, equal entries or an extreme scale."""
    entries = choose(list(itertools.permutations(_ORDINARY, 3)))
    kind = choose(["ordinary", "ordinary", "ordinary", "special", "scaled"])
    if kind == "special":
        entries = [choose([entry, 0.0, 1.0]) for entry in entries]
    if kind == "scaled":
        scale = choose(_POWERS)
        entries = [entry * choose([scale, scale, 1.0]) for entry in entries]
    return tuple(entries)


def make_program(choose):
    """A program that runs on floats and returns real numbers, with its point.

    `choose` picks one item of a sequence.
    """
    point, statements = _point(choose), []
    results = _results(statements, point)
    for _ in range(choose(range(2, 8))):
        steps = [choose(STEPS[choose(list(STEPS))])]
        if set(_fields(steps[0].lower())) & set("mng") and not _fitting(results, "g"):
            steps.insert(0, choose(_FIRST_MATRICES))
        for step in steps:
            if _is_vague(step, results):
                continue
            statement = _statement(choose, step, results)
            if found := _results([*statements, statement], point):
                results, statements = found, [*statements, statement]
    # A second result shows what the updates did to the other views of an array.
    names = {list(results)[-1]: None, choose(list(results)[::-1]): None}
    parts = [
        f"«{name}»{part}"
        for name in names
        for part in ([""] if np.isrealobj(results[name]) else [".real", ".imag"])
    ]
    joined = f"np.concatenate([{', '.join(f'np.ravel({part})' for part in parts)}])"
    return Program((*statements, f"return {joined if parts[1:] else parts[0]}"), point)


@st.composite
def programs(draw):
    return make_program(lambda items: draw(st.sampled_from(items)))
