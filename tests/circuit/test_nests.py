"""Random circuits of every operation, swept in slices, against NumPy on whole arrays."""

import os
from random import Random

import numpy as np
import pytest

from idcirc.circuit import loop_body, loop_layout, nests
from idcirc.circuit.blocks import TIE_FLOOR
from idcirc.circuit.budget import Budget
from idcirc.circuit.buffers import Lifetime, aligned, first_fit
from idcirc.circuit.builder import Builder
from idcirc.circuit.schedule import schedule
from idcirc.circuit.sweep import sweep
from idcirc.circuit.threads import in_parallel

VARIABLES = range(9)


def random_circuit(seed):
    """Return a circuit, its leaves, and its outputs' values with one axis for every variable."""
    rng, numbers = Random(seed), np.random.default_rng(seed)
    sizes = [rng.choice([2, 2, 3]) for _ in VARIABLES]
    builder, leaves, known = Builder(sizes), {TIE_FLOOR: np.zeros(())}, {}

    def leaf(zeros=0.0):
        scope, key = rng.sample(VARIABLES, rng.randint(1, 6)), (len(leaves),)
        shape = [sizes[v] for v in scope]
        leaves[key] = numbers.random(shape) * (numbers.random(shape) >= zeros)
        spread = [sizes[v] if v in scope else 1 for v in VARIABLES]
        known[index := builder.leaf(key, tuple(scope))] = (
            leaves[key].transpose(np.argsort(scope)).reshape(spread)
        )
        return index

    a = leaf()
    for _ in range(8):
        operation = rng.choice(["contract", "contract", "add", "divide", "max", "select", "spread"])
        b = rng.choice(list(known)) if rng.random() < 0.3 else leaf(0.2 * (operation == "divide"))
        x, y, scope = known[a], known[b], builder.scope(a)
        if operation == "contract" or len(scope) < 2:
            summed = tuple(v for v in {*scope, *builder.scope(b)} if rng.random() < 0.3)
            a = builder.contract(a, b, set(VARIABLES) - set(summed))
            known[a] = (x * y).sum(summed, keepdims=True)
        elif operation == "add":
            known[a := builder.add([a, b])] = x + y
        elif operation == "divide":
            known[a := builder.divide(a, b)] = x / np.where(y == 0, np.inf, y)
        elif operation == "max":
            over = rng.choice(scope)
            known[a := builder.maximise(a, [], over)] = x.max(over, keepdims=True)
        else:
            over = rng.choice(scope)
            states = builder.choose(a, [], over)
            best = x >= x.max(over, keepdims=True) * (1 - 1e-12)
            chosen = best & (best.cumsum(over) == 1)
            a = builder.select(b, states, over)
            known[a] = picked = (chosen * y).sum(over, keepdims=True)
            if operation == "spread":
                known[a := builder.spread(a, states, over)] = chosen * picked
    outputs = {("out", at): index for at, index in enumerate([a, *rng.sample(list(known), 2)])}
    return builder.finish(outputs), leaves, {key: known[index] for key, index in outputs.items()}


@pytest.mark.parametrize("totals", [2**19, 64, 0])
def test_every_operation_in_slices(slicing, monkeypatch, totals):
    monkeypatch.setattr(nests, "_FEW_TOTALS", totals)
    monkeypatch.setattr(nests, "_MOST_TOTALS", totals)
    for seed in range(totals % 1000, totals % 1000 + 40):
        monkeypatch.setattr("idcirc.circuit.schedule.TILE", 8 << seed % 4)
        if seed % 5:  # so that these small slices are laid out as large ones are
            for name in "_LEAST_WORK", "_LEAST_COLUMNS", "_SHORT_RUN", "_MANY_ROWS":
                monkeypatch.setattr(loop_layout, name, seed % 5)
        circuit, leaves, expected = random_circuit(seed)
        found = sweep(circuit, circuit.outputs, leaves.__getitem__, Budget(threads=1 + seed % 3))
        for key, values in expected.items():
            ordered = found[key][0].transpose(np.argsort(circuit.scope(key)))
            assert np.allclose(ordered.ravel(), values.ravel(), rtol=1e-10), seed


def test_the_work_counts_each_time_that_a_block_is_worked_out(slicing, monkeypatch):
    runs, bound, budget = [], loop_body._bound, Budget(threads=1, max_work=1e30)
    monkeypatch.setattr(loop_body, "_bound", lambda *a: [*bound(*a), lambda: runs.append(1)])
    monkeypatch.setattr(loop_body, "_EXPANDS", 1e9)  # so that none is worked out in place of a copy
    monkeypatch.setattr("idcirc.circuit.slicing.CALL_WORK", 1e12)
    for seed in range(380, 400):
        circuit, leaves, _ = random_circuit(seed)
        runs.clear()
        sweep(circuit, circuit.outputs, leaves.__getitem__, budget)
        plan = schedule(circuit, set(circuit.outputs.values()), budget)
        assert round(plan.work / 1e12) == len(runs), seed


def test_the_last_digit_does_not_depend_on_which_thread_takes_a_chunk(slicing, monkeypatch):
    for seed in range(15):
        circuit, leaves, _ = random_circuit(seed)
        results = []
        for first in 0, 2:  # one thread takes every chunk: from the start, or from the end

            def alone(work, count, first=first):
                in_parallel(lambda _, stop: work(min(first, count - 1), stop), 1)

            monkeypatch.setattr(nests, "in_parallel", alone)
            results.append(sweep(circuit, circuit.outputs, leaves.__getitem__, Budget(threads=3)))
        assert all(np.array_equal(results[0][key], results[1][key]) for key in circuit.outputs)


def test_arrays_that_are_needed_together_never_overlap():
    rng = Random(0)
    starts = [rng.randint(0, 40) for _ in range(120)]
    arrays = [Lifetime(rng.randint(1, 999), at, at + rng.randint(0, 5)) for at in starts]
    places, total = first_fit(arrays)
    for step in range(46):
        uses = np.zeros(total, int)
        for place, (size, first, last) in zip(places, arrays, strict=True):
            assert len(uses[place]) == size
            uses[place] += first <= step <= last
        assert uses.max() <= 1
    assert total < sum(array.size for array in arrays) / 3
    assert aligned(total).ctypes.data % 64 == 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_process_starts_threads_of_its_own():
    shares = []
    in_parallel(lambda share, _: shares.append(share), 2)
    if (child := os.fork()) == 0:
        import signal

        signal.alarm(20)  # it would otherwise wait for ever
        in_parallel(lambda share, _: shares.append(share), 2)
        os._exit(len(shares))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 4


def test_a_long_chain_of_sums(slicing):
    rng, builder, leaves = Random(0), Builder([2] * 9), {}
    total, expected = builder.leaf(("all",), tuple(VARIABLES)), np.ones([2] * 9)
    leaves["all",] = expected.copy()
    for at in range(40):
        scope, leaves[at,] = tuple(sorted(rng.sample(VARIABLES, 3))), np.arange(8.0) * at
        total = builder.add([total, builder.leaf((at,), scope)])
        expected += leaves[at,].reshape([2 if v in scope else 1 for v in VARIABLES])
    circuit = builder.finish({("sum",): total})
    found = sweep(circuit, circuit.outputs, leaves.__getitem__, Budget(threads=1))
    assert np.array_equal(found["sum",][0], expected)
