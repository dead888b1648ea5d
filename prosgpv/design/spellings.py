"""R's names for functions, turned into patsy's and NumPy's."""

import ast

_NUMPY = ("log", "exp", "sqrt", "log2", "log10", "log1p")
_FACTORS = ("factor", "as_factor", "relevel")
_SPLINE = "cr(x, df=4, constraints='center')"
_EQUIVALENTS = {
    "cluster": "Use cov_type='cluster', cov_kwds={'groups': 'column'}.",
    "poly": "Write the powers out, as in x + I(x**2), or use bs(x, df=3), which spans a cubic.",
    "ns": f"A natural spline is written {_SPLINE}.",
    **dict.fromkeys(("s", "rcs", "pspline"), f"Use a spline of fixed size, such as {_SPLINE}."),
    "frailty": "There are no random effects. Use strata(g), or cov_type='cluster'.",
    "tt": "Cut follow-up into intervals, and use Surv(start, stop, status).",
    "ifelse": "Write np.where(condition, a, b).",
    "cut": "Write pd.cut(x, [0, 10, 20]).",
    "ordered": "An ordered factor is written C(x, Poly).",
    "interaction": "Write a:b.",
    "as_numeric": "Write x.astype(float).",
    **dict.fromkeys(("offset", "strata"), "It must be a term of its own, added with +."),
    **dict.fromkeys(("Surv", "cbind"), "It must be the whole outcome, before the ~."),
}


def require_known(name: str, label: str) -> None:
    """Raise, with the equivalent if there is one, unless `translate` knows the function."""
    if name not in (*_NUMPY, *_FACTORS, "c"):
        hint = _EQUIVALENTS.get(name, "Define or import it before the call.")
        fault = "is misplaced" if hint.startswith("It must") else "is not known"
        raise ValueError(f"The function {name!r} in {label!r} {fault}. {hint}")


def translate(call: ast.Call, label: str) -> ast.expr:
    """Rewrite a call of one of R's functions, and leave any other as it is."""
    name = getattr(call.func, "id", "")
    if name == "c":
        return ast.List(call.args, ast.Load())
    if name not in (*_NUMPY, *_FACTORS):
        return call
    second = {"log": "base", "factor": "levels", "relevel": "ref"}.get(name)
    given = dict(zip(("x", second, "", ""), map(ast.unparse, call.args), strict=False))
    given |= {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
    needed = {"x", "ref"} if name == "relevel" else {"x"}
    if None in given or not needed <= given.keys() <= {"x", second}:
        form = f"{name}(x, {second}=...)" if second else f"{name}(x)"
        raise ValueError(f"Cannot read {label!r}; write {form.replace('as_', 'as.')}.")
    x, option = given["x"], given.get(second)
    if name in _NUMPY:
        code = f"np.{name}({x})" + (f" / np.log({option})" if option else "")
    elif name == "relevel":
        code = f"C({x}, Treatment({option}))"
    else:
        code = f"C({x}, levels={option})" if option else f"C({x})"
    return ast.parse(code, mode="eval").body
