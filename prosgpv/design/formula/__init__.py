"""Parsing a formula, looking up its names, and evaluating the Python code in it.

`y ~ age + log(dose):sex` has the terms `age` and `log(dose):sex`. A term is a product of factors,
in patsy's sense of the word: they may be numeric or categorical. What a factor is computed from is
its `Source`, either a column's name (`age`) or an `Expression` (`log(dose)`).

From the text to a `Formula`:

    parse             expands + - : * / ** and `.` into a list of terms
    special_calls     picks out Surv(), cbind(), strata() and offset()
    resolve           looks up the names in each factor, and gives its `Source`
    r_functions       translates R's log(), factor(), relevel() and c()
    dotted_names      lets Python parse R's names, such as `PM2.5`
    caller_variables  copies the caller's variables that a factor uses

From an `Expression` to its values:

    expression        runs the code
    arithmetic        counts booleans as 0 and 1, and keeps integers from overflowing
    lookups           makes `g.map(scores)` give numbers when `g` is categorical
    transforms        keeps what center(), bs() and the like learn from the training rows
"""
