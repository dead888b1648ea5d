"""Names that users of R, statsmodels and other packages reach for, and what to write here.

These are not misspellings, so suggesting the most similar of our own names would mislead.
"""

import re


def squeezed(name: object) -> str:
    """Return a name without its case and separators, so that `na.action` is `NA_action`."""
    return re.sub(r"[\s._-]", "", str(name).casefold())


def _table(advice: dict[str, str]) -> dict[str, str]:
    """Split each key at its spaces, so that every name has an entry of its own."""
    return {squeezed(name): text for names, text in advice.items() for name in names.split()}


_CLUSTERED = "cov_type='cluster', cov_kwds={'groups': 'column'}"

# Options of a fit.
OPTIONS = _table(
    {
        "cluster clusters cluster_col groups group": f"For clustered errors, use {_CLUSTERED}.",
        "robust vcov vce se_type sandwich": (
            f"For robust errors, use cov_type='HC0', or {_CLUSTERED}."
        ),
        "id id_col": (
            "For the subject that each row of a Cox model belongs to, use subject=. For other "
            f"correlated rows, use {_CLUSTERED}."
        ),
        "subset": (
            "Take the rows first, as in data[data['age'] > 30]. A survey takes cov_kwds['domain']."
        ),
        "na.action na.rm na.omit dropna": "Use missing='drop' or missing='raise'.",
        "freq_weights fweights": (
            "weights= does not count a row as several observations. For frequencies, repeat the "
            "rows, as in data.loc[data.index.repeat(data['n'])], or for a binary outcome write "
            "cbind(successes, failures)."
        ),
        "var_weights sample_weight sample_weights weights_col wt w": "Use weights=.",
        "seed set.seed rng random_seed": "Use random_state=.",
        "failcode cause": "Use event=, with family='fine_gray'.",
        "cencode": "Use censored=, with family='fine_gray'.",
        "strata": (
            "In a Cox model, add strata(g) to the formula. A survey's strata go in cov_kwds, with "
            "cov_type='survey'."
        ),
        "psu ids design fpc domain subpop pweights": (
            "For a survey, use cov_type='survey', with weights= and cov_kwds={'groups': the PSUs, "
            "'strata': ..., 'fpc': ..., 'domain': ...}."
        ),
        "status event_col duration_col time": "Write the outcome as Surv(time, status).",
        "entry entry_col": "Write the outcome as Surv(start, stop, status).",
        "ties": "The handling of tied times cannot be chosen.",
        "link": "Each family has one link: identity, logit, or for counts and 'gamma' the log.",
        "dist distribution": "Use family=.",
        "contrasts": "Give a contrast in the formula, as in C(g, Sum) or relevel(g, 'b').",
        "intercept fit_intercept hasconst": "The model always has an intercept.",
        "lambda lambda_ lam s": "To fix the lasso's lambda, give it as criterion=0.05.",
        "cv nfolds foldid": "For cross-validation, use criterion='cv'.",
        "penalty.factor force include": "To force terms into the model, use keep=.",
        "treat treatments d d_cols": "For a term whose effect you want, use treatment=.",
        "controls confounders adjust covariates": (
            "With treatment=, the formula's other terms are the controls. keep= forces some in."
        ),
        "fe fixef fixed_effects entity_effects time_effects index effect": "Use absorb=.",
        "random re_formula vc_formula": "Write random effects in the formula: 'y ~ . + (1 | g)'.",
        "reml nagq": "A linear mixed model is fitted by REML, and the others with 15 nodes.",
        "exclude drop_cols": "Leave columns out in the formula, as in 'y ~ . - x'.",
        "gvif": "Use null_bound='gvif'.",
        "level conf.level": "Use alpha=, which is 0.05 for 95% intervals.",
        "maxiter maxit max_iter tol epsilon control start_params method solver": (
            "The fitting algorithm has no settings. Leave it out, and see .converged."
        ),
        "verbose disp trace trace.it show_progress": "Use progress=.",
    }
)

# Arguments of the results' methods, each with our own name for it and any further advice.
ARGUMENTS = {
    squeezed(name): ours
    for names, ours in {
        "newdata data X newx": ("exog", "Pass the new rows first, or as exog=."),
        "type kind linear": (
            "which",
            "Use which=: 'mean' is R's 'response', and 'linear' its 'link'.",
        ),
        "level conf.level": ("alpha", "Use alpha=, which is 0.05 for 95% intervals."),
        "seed": ("random_state", "Use random_state=."),
    }.items()
    for name in names.split()
}

# Attributes of results.
ATTRIBUTES = _table(
    {
        "coef coefs coefficients beta betas estimates": (
            "Use .params, or .params_full, which has a 0 for each column that was not selected."
        ),
        "intercept": "Use .params['Intercept']. Cox models have none.",
        "se std_err stderr std_error standard_errors": "Use .bse.",
        "confint ci confidence_intervals": "Use .conf_int().",
        "vcov cov variance_matrix": "Use .cov_params().",
        "p pval pvals": "Use .pvalues.",
        "zvalues z t": "Use .tvalues.",
        "fitted mu": "Use .fittedvalues.",
        "residual residuals resid_response": "Use .resid.",
        "linear.predictors": "Use .predict(which='linear').",
        "predict_proba": "For a logistic model, .predict() gives the probabilities.",
        "survfit predict_survival_function": "For a Cox model, use .predict_survival().",
        "loglik log_likelihood": "Use .llf.",
        "r2": "Linear models have .rsquared.",
        "adj.r.squared adj_r2": "Linear models have .rsquared_adj.",
        "df.residual": "Use .df_resid.",
        "n": "Use .nobs.",
        "fixef fixed_effects estimated_effects": "With absorb=, use .absorbed.",
        "ranef blups": "A mixed model has .random_effects.",
        "varcorr cov_re vcomp": "A mixed model has .variance_components.",
        "fe_params": "Use .params.",
        "warnings": "Use .cautions.",
        "auc roc roc_auc brier calibrate calibration cross_validate score": "Use .validate().",
        "contrast contrasts emmeans": "Use .effect(), or .average_effect().",
        "ate att ame margins marginal_effects avg_comparisons risk_difference get_margeff": (
            "Use .average_effect()."
        ),
        "c_index concordance_index": "Cox models have .concordance.",
        "odds_ratios hazard_ratios tidy summary_frame": (
            "Use .table(), whose estimates are ratios where the family has them."
        ),
        "anova drop1 wald_test_terms": "Use .term_tests().",
        "cox.zph check_assumptions": "For a Cox model, use .ph_test() and .plot_ph().",
        "var.index var.label support": "Use .selected.",
        "summary2 print_summary": "Use .summary().",
        "t_test f_test wald_test get_influence resid_pearson resid_deviance": (
            "Look in .refit, which is the final model as statsmodels' own results."
        ),
    }
)

_SPLINE = "cr(x, df=4, constraints='center')"

# Functions that a formula calls.
FUNCTIONS = _table(
    {
        "cluster": f"Use {_CLUSTERED}.",
        "poly": "Write the powers out, as in x + I(x**2), or use bs(x, df=3), which spans a cubic.",
        "ns": f"A natural spline is written {_SPLINE}.",
        "s rcs pspline": f"Use a spline of fixed size, such as {_SPLINE}.",
        "frailty": "A Cox model has no random effects. Use strata(g), or cov_type='cluster'.",
        "tt": "Cut follow-up into intervals, and use Surv(start, stop, status).",
        "ifelse if_else": "Write np.where(condition, a, b).",
        "cut": "Write pd.cut(x, [0, 10, 20]).",
        "as.character": "To treat numbers as labels, write C(x).",
        "ordered as.ordered": (
            "An ordered predictor is written C(x, Poly). For an outcome, use family='ordinal'."
        ),
        "interaction": "Write a:b.",
        "as.numeric as.integer": "Write x.astype(float).",
        "is.na": "Rows with a missing value are dropped. Make the indicator a column of the data.",
        "pmin pmax": "Write np.minimum(a, b) or np.maximum(a, b).",
        "mean median sd": "To centre or scale a column, use center(x) or standardize(x).",
    }
)

# R's own words in a formula, with their case.
WORDS = {
    "TRUE": "Write True.",
    "FALSE": "Write False.",
    "contr": "Give a contrast as in C(g, Sum), C(g, Poly) or C(g, Treatment('b')).",
    "%in%": "For %in%, write g.isin(['a', 'b']), or g/x for nesting.",
}

# For each option, the values that it has elsewhere.
VALUES = {
    "family": _table(
        {
            "normal linear ols lm identity": "Use family='gaussian'.",
            "logistic logit binary bernoulli firth": "Use family='binomial'.",
            "nb nb2 negbin nbinom nbinom2 negbinomial glm.nb": "Use family='negative_binomial'.",
            "coxph survival surv phreg": "Write the outcome as Surv(time, status).",
            "beta fractional": "For proportions, use family='quasibinomial'.",
            "polr ordered ologit clm cumulative proportional_odds": "Use family='ordinal'.",
            "crr competing competing_risks subdistribution": "Use family='fine_gray'.",
            "multinomial nominal categorical mnlogit": (
                "Unordered classes cannot be fitted at once. Fit family='binomial' to each against "
                "a baseline class, or if they have an order use family='ordinal'."
            ),
        }
    ),
    "cov_type": _table({"robust sandwich HC white": "For robust errors, use cov_type='HC0'."}),
    "criterion": _table({"lambda.min": "For cross-validation, use criterion='cv'."}),
    "missing": _table(
        {
            "na.omit na.exclude omit": "Use missing='drop'.",
            "na.fail fail error": "Use missing='raise'.",
        }
    ),
}
