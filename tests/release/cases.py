"""The solvers that a release stores, and the problems that each of them answers."""


def prior(name, **options):
    return {"prior": (name, options)}


# A name for the file: the class, its options, and the problems that it answers.
SOLVERS = {
    "emmap": ("EMMAP", {}, ["wide", "complex"]),
    "emmap-given": ("EMMAP", {"activity": 0.1, "source_std": 1, "noise_std": 0.01}, ["wide"]),
    "exhaustive-map": ("ExhaustiveMAP", {"noise_std": 0.01}, ["few"]),
    "iht": ("IHT", {"sparsity": 3}, ["wide", "convolution"]),
    "iht-lstsq": ("IHT", {"sparsity": 3, "init": "lstsq"}, ["complex"]),
    "irls": ("IRLS", {}, ["wide", "complex", "convolution"]),
    "irls-noise": ("IRLS", {"p": 0.5, "noise_std": 0.01, "loading": 0.05}, ["wide", "tall"]),
    "irls-sparsity": ("IRLS", {"sparsity": 3}, ["wide"]),
    "irls-regularized": ("IRLS", {"method": "regularized"}, ["wide"]),
    "ista": ("ISTA", {}, ["wide", "tall", "complex", "convolution"]),
    "ista-plain": ("ISTA", {"penalty": 0.02, "momentum": False, "continuation": False}, ["wide"]),
    "ista-nonnegative": ("ISTA", {"nonnegative": True, "step": 0.9}, ["nonnegative"]),
    "ista-groups": ("ISTA", {"groups": 2}, ["wide", "complex"]),
    "ista-labels": ("ISTA", {"groups": [7, 7, 1, 1, 1, 3, 3, 7], "nonnegative": True}, ["few"]),
    "ista-analytic": ("ISTA", {"matrix": "analytic"}, ["wide", "complex"]),
    "ista-analytic-plain": ("ISTA", {"matrix": "analytic", "momentum": False}, ["wide"]),
    "ista-learned": ("ISTA", {"matrix": "learned", "shape": [24, 36]}, ["wide"]),
    "vamp": ("VAMP", {}, ["wide", "tall", "complex"]),
    "vamp-given": ("VAMP", {"activity": 0.1, "source_std": 1, "noise_std": 0.01}, ["wide"]),
    "vamp-nonnegative": ("VAMP", {"nonnegative": True, "damping": 0.8}, ["nonnegative"]),
    "relative-newton": ("RelativeNewtonICA", {}, ["peaked", "mixtures"]),
    "relative-newton-early": ("RelativeNewtonICA", {"warm_up": 1}, ["peaked"]),
    "relative-newton-logcosh": (
        "RelativeNewtonICA",
        {"density": "logcosh", "n_components": 2, "warm_up": 1},
        ["peaked"],
    ),
    "relative-newton-modulus": (
        "RelativeNewtonICA",
        {"density": "modulus", "smoothing": 0.1, "memory": 0, "warm_up": 0},
        ["peaked"],
    ),
    "relative-newton-blocks": ("RelativeNewtonICA", {"block_size": 2}, ["peaked"]),
    "nonnegative-ica": ("NonNegativeICA", {}, ["exponential"]),
    "nonnegative-ica-geodesic": (
        "NonNegativeICA",
        {"method": "geodesic", "momentum": False},
        ["exponential"],
    ),
    "gradient-descent": ("GradientDescent", {}, ["decay", "single"]),
    "newton": ("Newton", {}, ["decay", "single"]),
    "gauss-newton": ("GaussNewton", {}, ["decay", "single", "graph", "graphs"]),
    "levenberg-marquardt": (
        "LevenbergMarquardt",
        {},
        ["decay", "single", "bounded", "graph", "graphs"],
    ),
    "levenberg-marquardt-huber": (
        "LevenbergMarquardt",
        {"loss": "huber", "loss_scale": 0.02, "damping": 1, "up": 2, "down": 0.8},
        ["decay", "single"],
    ),
    "levenberg-marquardt-cauchy": (
        "LevenbergMarquardt",
        {"loss": "cauchy", "loss_scale": 0.05},
        ["decay", "graph"],
    ),
    "gauss-newton-soft": ("GaussNewton", {"loss": "soft_l1", "loss_scale": 0.05}, ["decay"]),
    "ista-threshold": ("ISTA", prior("SoftThreshold", nonnegative=True), ["nonnegative"]),
    "ista-variation": ("ISTA", prior("TotalVariation", steps=2), ["cropped"]),
    "irls-power-law": ("IRLS", prior("PowerLaw", p=0.7), ["wide", "complex"]),
    "irls-network": (
        "IRLS",
        {"method": "regularized"} | prior("SpectrogramNet", width=4),
        ["speech"],
    ),
    "vamp-spikes": ("VAMP", prior("SpikeAndSlab"), ["wide", "complex"]),
    "vamp-network": ("VAMP", prior("ClusteredSpikes", width=4), ["wide"]),
    "nnls": ("NNLS", {}, ["nonnegative", "tall", "shares"]),
    "nnls-penalty": ("NNLS", {"penalty": 0.02}, ["nonnegative"]),
    "nnls-simplex": ("NNLS", {"sum_to_one": True}, ["shares"]),
    "sunsal": ("SUnSAL", {}, ["shares"]),
    "sunsal-network": ("SUnSAL", {"rank": 12} | prior("ShareNet", width=4), ["shares"]),
    "plug-and-play": ("PlugAndPlay", {}, ["blurred", "masked"]),
    "plug-and-play-patches": (
        "PlugAndPlay",
        prior("PatchShrinkage", size=4, stride=2),
        ["fourier", "colour"],
    ),
    "plug-and-play-variation": (
        "PlugAndPlay",
        {"annealing": 0.7, "cg_steps": 4} | prior("TotalVariation", steps=4),
        ["blurred", "cropped", "masked", "fourier", "coils", "blocks", "shrunk"],
    ),
    "plug-and-play-network": ("PlugAndPlay", prior("PictureNet", width=4), ["blurred", "colour"]),
    "iva": ("IVA", {}, ["room"]),
    "iva-laplace": ("IVA", prior("SphericalLaplace"), ["room"]),
    "iva-gaussian": ("IVA", {"n_components": 2} | prior("TimeVaryingGaussian"), ["room", "array"]),
    "iva-low-rank": ("IVA", {"n_components": 2} | prior("LowRank"), ["array"]),
    "iva-network": ("IVA", prior("TalkerNet", width=4), ["room"]),
    "archetypes": ("ArchetypalAnalysis", {"n_components": 3, "restarts": 2}, ["scene"]),
}
# With a prior of random weights, or one in ISTA, a classical answer promises nothing.
NEVER_CLASSICAL = {"ista-variation", *(name for name in SOLVERS if name.endswith("network"))}
# Some solvers change their kind of step after 6 or 16 of them.
LAYERS = {"ista": 20, "relative-newton": 10}
FIXED_STEPS = {"ista": 40, "relative-newton": 14, "relative-newton-early": 8, "nonnegative-ica": 8}
# Each option of `unroll`, and the solvers that are also stored with it.
UNROLLINGS = {
    "checkpointed": ({"checkpoint": True}, ["iht", "vamp-network", "iva", "levenberg-marquardt"]),
    "unshared": ({"share_prior": False}, [name for name in SOLVERS if name.endswith("network")]),
    "adaptive": (
        {"adaptive": True},
        [
            *("emmap", "iht", "irls", "ista", "ista-analytic", "vamp", "sunsal", "iva"),
            *("relative-newton", "nonnegative-ica", "archetypes", "plug-and-play-variation"),
            *("gradient-descent", "newton", "gauss-newton", "levenberg-marquardt"),
        ],
    ),
}
# Problems beyond the sizes at which a release changes its path, by the name of the file.
LARGE_CASES = {
    "relative-newton-classical": ["samples-6000", "samples-70000"],
    "relative-newton-fixed": ["samples-6000", "samples-70000"],
    "relative-newton-unrolled": ["samples-6000", "samples-70000"],
    "relative-newton-modulus-fixed": ["samples-70000"],
    "relative-newton-blocks-fixed": ["samples-6000"],
    "nonnegative-ica-fixed": ["positive-70000"],
    "archetypes-fixed": ["pixels-40000"],
    "levenberg-marquardt-classical": ["fits-300", "chain-2600"],
    "levenberg-marquardt-fixed": ["fits-300", "chain-2600"],
    "ista-fixed": ["columns-4200", "taps-140"],
    "iht-fixed": ["columns-4200"],
    "nnls-fixed": ["columns-4200"],
    "plug-and-play-fixed": ["side-112"],
}
SHIPPED = {
    "alista-general": ["wide"],
    "alista-spiky": ["wide"],
    "emmap-spiky": ["wide"],
    "image-general": ["blurred", "colour", "coils"],
    "irls-general": ["wide"],
    "irls-spiky": ["wide"],
    "ista-nonnegative": ["nonnegative"],
    "lm-peaks": ["decay", "peak"],
    "nonnegative-ica": ["exponential"],
    "relative-newton-spiky": ["peaked", "samples-6000"],
    "speech-panned": ["speech"],
    "speech-room": ["room", "array"],
    "unmix-spectra": ["shares"],
    "vamp-clustered": ["wide"],
    "vamp-correlated": ["wide"],
}
