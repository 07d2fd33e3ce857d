"""The tuned classical solver, against which a trained one is judged."""

import copy

import torch

_FIRST_STEP, _LAST_STEP = 0.5, 0.03


def tune(untrained, score, evaluations=300):
    """Give every knob the geometric schedule, constants included, that a pattern search finds best.

    A knob's offset from its classical value is `level + slope * depth`, with `depth` running from
    -1 to 1 over the layers. `score(net)` is minimised.
    """
    net = copy.deepcopy(untrained).requires_grad_(False)
    depth = torch.linspace(-1, 1, net.max_iter)
    knobs = list(net.schedule.parameters())
    moves = [(knob, shape) for shape in (torch.ones_like(depth), depth) for knob in knobs]
    steps, best, spent = [_FIRST_STEP] * len(moves), score(net), 0
    while spent < evaluations and max(map(abs, steps)) > _LAST_STEP:
        for index, (knob, shape) in enumerate(moves):
            before = knob.clone()
            for step in (steps[index], -steps[index]):
                knob.copy_(before + step * shape)
                spent += 1
                if (value := score(net)) < best - 1e-3:
                    best, steps[index] = value, 1.5 * step
                    break
            else:
                knob.copy_(before)
                steps[index] /= 2
    return net
