"""Runs one program for each agent in step, with the collectives done in memory."""

import numpy as np

import pushpull_net
from pushpull_net.methods.base.program import AllReduceMin, Broadcast, Reduce, Reduced, Sparse
from pushpull_net.model.compiler.compile import compile_agent


def compact_problems(source):
    return [compile_agent(part, True, compact=True) for part in pushpull_net.load(source).parts.values()]


def summed(parts):
    keys, which = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
    values = np.zeros((len(keys), parts[0].values.shape[1]))
    np.add.at(values, which, np.vstack([part.values for part in parts]))
    return Sparse(keys, values)


def rows_for(problem, broadcast):
    rows = broadcast.table[problem.positions]
    if broadcast.addressed is None:
        return rows
    keys, addressed = broadcast.addressed
    return np.vstack([rows, addressed[(keys - problem.width) % len(problem.agents) == problem.index]])


def answers_to(phases, problems):
    root = phases[0]
    assert all(type(phase) is type(root) for phase in phases), phases
    if isinstance(root, Reduce):
        sparse = tuple(map(summed, zip(*(phase.sparse for phase in phases), strict=True)))
        total, peak = np.sum([p.total for p in phases], axis=0), np.max([p.peak for p in phases], axis=0)
        return [Reduced(total, peak, True, sparse)] + [None] * (len(phases) - 1)
    if isinstance(root, Broadcast):
        assert all(len(phase.values) == len(root.values) for phase in phases)
        if root.table is None:
            return [root.values] * len(phases)
        return [(root.values, rows_for(problem, root)) for problem in problems]
    if isinstance(root, AllReduceMin):
        return [np.min([phase.values for phase in phases], axis=0)] * len(phases)
    return [None] * len(phases)


def watched(program, on_phase):
    """The same program, which shows each phase before it yields it."""
    answer = None
    while True:
        try:
            phase = program.send(answer)
        except StopIteration as stop:
            return stop.value
        on_phase(phase)
        answer = yield phase


def in_step(programs, problems, on_phase=lambda phase: None):
    """What each program returns."""
    answers = [None] * len(programs)
    with np.errstate(all="ignore"):
        while True:
            phases, returned = [], []
            for program, answer in zip(programs, answers, strict=True):
                try:
                    phases.append(program.send(answer))
                except StopIteration as stop:
                    returned.append(stop.value)
            if returned:
                assert not phases
                return returned
            on_phase(phases[0])
            answers = answers_to(phases, problems)
