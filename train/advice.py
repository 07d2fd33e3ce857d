"""When to use each network and when not: the first words of its card."""

ADVICE = {
    "speech-panned": (
        "Use it for more voices than channels, when the voices are only panned. Do not use it in "
        "a room, or with as many channels as sources, where ICA is nearly exact."
    ),
    "speech-mask": (
        "Use it through `ts.enhance`, which takes the directions of the noise from it, and masks "
        "each talker with it. It keeps any speech, so it does not part talkers, and it takes "
        "music for noise."
    ),
    "speech-room": (
        "Use it for talkers who keep their places in a room, with a microphone for each. Do not "
        "use it for more talkers than microphones, or for a panned mixture. Classical `IVA` is "
        "quicker; `docs/benchmarks.md` has both times."
    ),
    "speech-crowd": (
        "Use it for talkers who keep their places in a room and outnumber the microphones. With a "
        "microphone for each, `speech-room` is quicker and its filters distort nothing. For a "
        "panned mixture use `speech-panned`, and for other sound than speech classical `FCA`."
    ),
    "image-general": (
        "Use it for photographs and scans, through any known linear operator. It cannot use more "
        "than its eight steps, so where the data nearly determine a very clean image, try "
        "`PlugAndPlay()` too."
    ),
    "image-general-2": (
        "Use it for photographs, microscope frames and scans, most easily through `ts.restore`. "
        "With far brighter stars, or from under 8% of the pixels, use `PlugAndPlay()`, as "
        "`restore` does. It takes the slices of a volume one by one."
    ),
    "unmix-spectra": (
        "Use it for noisy pixels that mix a few spectra out of a hundred or more similar ones, "
        "with shares that sum to one. The pixels and the library must be in the same units. For "
        "clean data, a small library or unlike spectra, use `NNLS`."
    ),
    "vamp-clustered": (
        "Use it when active sources come in runs, and the matrix is random-like. For independent "
        "sources it gains nothing over `VAMP()`. Do not use it on very similar atoms."
    ),
    "alista-general": (
        "Use it when you need a fixed number of steps, as in a layer, and cannot foresee "
        "the size, sparsity or noise. Where any number of steps will do, `VAMP()` is as "
        "accurate, and faster. It is not meant for very similar atoms, such as spectra."
    ),
    "irls-general": (
        "Use it when you can afford only five steps on a small matrix, and cannot foresee the "
        "sparsity or noise. Each step factorises a matrix for every item, so where any number of "
        "steps will do, `VAMP()` is faster and more accurate."
    ),
    "emmap-spiky": (
        "Use it only on problems like its own: about 400 x 1000, a tenth active, little noise. "
        "Otherwise use `VAMP()`."
    ),
    "irls-spiky": (
        "Use it only on problems like its own: about 128 x 256, near 30 dB SNR. Otherwise use "
        "`irls-general`."
    ),
    "alista-spiky": (
        "Use it only on problems like its own: about 250 x 500, a tenth active, and no noise at "
        "all. With noise it fails; use `alista-general`."
    ),
    "vamp-correlated": (
        "Use it only on problems like its own: a condition number near 100, and a budget of 8 "
        "steps. Otherwise use `VAMP()`."
    ),
    "ista-nonnegative": (
        "Use it only on problems like its own: smooth, similar non-negative spectra without "
        "noise. On other matrices it fails. `NNLS` is exact on all of them."
    ),
    "relative-newton-spiky": (
        "Use it only on problems like its own: spiky sources, and a budget of 12 steps. Otherwise"
        " use `RelativeNewtonICA()`, which runs until it has converged."
    ),
    "nonnegative-ica": (
        "Use it only on problems like its own: 5 to 10 uniform sources, and a budget of 10 steps."
        " On other distributions it is far worse than no training. `NonNegativeICA()` is "
        "slower, but safe."
    ),
    "lm-peaks": (
        "Use it only on problems like its own: a few Gaussian peaks from a near start, and a "
        "budget of 4 steps. Otherwise use `LevenbergMarquardt()`."
    ),
}
