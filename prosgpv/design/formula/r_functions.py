"""Translating R's functions into patsy's and NumPy's, so that a formula from R works as it is.

log(x, base=2)           ->  np.log(x) / np.log(2), and likewise exp, sqrt, log2, log10 and log1p
factor(g), as.factor(g)  ->  C(g)
relevel(g, ref="b")      ->  C(g, Treatment("b"))
c(1, 2)                  ->  [1, 2]
"""

import ast

from prosgpv import _habits
from prosgpv._errors import CodingError
from prosgpv._messages import suggest
from prosgpv.design.formula.expression import BUILTINS

_NUMPY = ("log", "exp", "sqrt", "log2", "log10", "log1p")
_FACTORS = ("factor", "as_factor", "relevel")
_WHERE_ALLOWED = {
    **dict.fromkeys(("offset", "strata"), "It must be a term of its own, added with +."),
    **dict.fromkeys(("Surv", "cbind"), "It must be the whole outcome, before the ~."),
}


def require_known(name: str, label: str) -> None:
    """Raise, with the equivalent if there is one, unless `translate` knows the function."""
    if name in _WHERE_ALLOWED:
        raise CodingError(
            f"The function {name!r} in {label!r} is misplaced. {_WHERE_ALLOWED[name]}"
        )
    if name not in (*_NUMPY, *_FACTORS, "c"):
        hint = suggest(
            name, (*_NUMPY, "factor", "relevel", *_WHERE_ALLOWED, *BUILTINS), _habits.FUNCTIONS
        )
        hint = hint or " Define or import it before the call."
        raise CodingError(f"The function {name!r} in {label!r} is not known.{hint}")


def translate(call: ast.Call, label: str) -> ast.expr:
    """Rewrite a call of one of R's functions, and leave any other as it is."""
    name = getattr(call.func, "id", "")
    if name == "c":
        return ast.List(call.args, ast.Load())
    if name not in (*_NUMPY, *_FACTORS):
        return call
    # Match the arguments to their names. A surplus one gets the name "", and is refused below.
    second = {"log": "base", "factor": "levels", "relevel": "ref"}.get(name)
    given = dict(zip(("x", second, "", ""), map(ast.unparse, call.args), strict=False))
    given |= {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
    needed = {"x", "ref"} if name == "relevel" else {"x"}
    if None in given or not needed <= given.keys() <= {"x", second}:
        form = f"{name}(x, {second}=...)" if second else f"{name}(x)"
        raise CodingError(f"Cannot read {label!r}; write {form.replace('as_', 'as.')}.")
    x, option = given["x"], given.get(second)
    if name in _NUMPY:
        code = f"np.{name}({x})" + (f" / np.log({option})" if option else "")
    elif name == "relevel":
        code = f"C({x}, Treatment({option}))"
    else:
        code = f"C({x}, levels={option})" if option else f"C({x})"
    return ast.parse(code, mode="eval").body
