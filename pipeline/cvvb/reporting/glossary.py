"""Plain names for the built-in families and their parameters, and works to cite."""

FAMILY_NAMES = {
    "lba": "the linear ballistic accumulator (Brown & Heathcote, 2008)",
    "ddm": "the diffusion decision model (Ratcliff & McKoon, 2008)",
    "rdm": "the racing diffusion model (Tillman et al., 2020)",
    "lnr": "the lognormal race (Heathcote & Love, 2012)",
    "softmax": "the softmax choice rule (Luce, 1959)",
}

REFERENCES = {
    "lba": "Brown & Heathcote (2008). The simplest complete model of choice response time: Linear "
    "ballistic accumulation. Cognitive Psychology, 57.",
    "ddm": "Ratcliff & McKoon (2008). The diffusion decision model: Theory and data for two-choice "
    "decision tasks. Neural Computation, 20.",
    "rdm": "Tillman, Van Zandt & Logan (2020). Sequential sampling models without random "
    "between-trial variability: The racing diffusion model of speeded decision making. "
    "Psychonomic Bulletin & Review, 27.",
    "lnr": "Heathcote & Love (2012). Linear deterministic accumulator models of simple choice. "
    "Frontiers in Psychology, 3.",
    "softmax": "Luce (1959). Individual Choice Behavior: A Theoretical Analysis. Wiley.",
    "cvvb": "Dao, Gunawan, Tran, Kohn, Hawkins & Brown (2024). Efficient selection between "
    "hierarchical cognitive models: Cross-validation with variational Bayes. Psychological "
    "Methods, 29(1). doi:10.1037/met0000458",
    "prior": "Huang & Wand (2013). Simple marginally noninformative prior distributions for "
    "covariance matrices. Bayesian Analysis, 8.",
    "is2": "Tran, Scharth, Gunawan, Kohn, Brown & Hawkins (2021). Robustly estimating the marginal "
    "likelihood for cognitive models via importance sampling. Behavior Research Methods, 53.",
    "ais": "Neal (2001). Annealed importance sampling. Statistics and Computing, 11.",
}

_TIMED = {"tau": "non-decision time", "lapse": "lapse rate"}
_RACE = {"c": "threshold", "A": "start-point range", "v": "drift rate", **_TIMED}
_PARAMETERS = {
    "lba": {**_RACE, "s": "drift variability"},
    "rdm": {**_RACE, "s": "diffusion noise"},
    "lnr": {"m": "mean log finishing time", "s": "spread of log finishing time", **_TIMED},
    "softmax": {"u": "utility", "lapse": "lapse rate"},
    "ddm": {
        "a": "boundary separation",
        "v": "drift rate",
        "z": "start point",
        "s": "diffusion noise",
        "sv": "drift variability",
        "sz": "start-point variability",
        "stau": "non-decision time variability",
        **_TIMED,
    },
}
_OFFERED = {"start": "starting value", "forget": "forgetting rate"}


def meaning(family: str, parameter: str) -> str:
    """Empty for a parameter of a user's family."""
    if "." in parameter:
        return _OFFERED.get(parameter.rpartition(".")[2], "")
    return _PARAMETERS.get(family, {}).get(parameter, "")
