import torchsep as ts
from tests.contract.case import Case
from tests.contract.cases_rooms import spectrograms

CASES = [
    Case(ts.FCA, spectrograms(), {"n_components": 3}),
    Case(ts.FCA, spectrograms(channels=3), {"n_components": 2}, prior=ts.priors.CrowdNet),
]
