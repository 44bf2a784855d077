import operator
import threading

import pytest

from streamnngp.engine.runners import Step, run_each
from streamnngp.engine.threads import threaded


def test_steps_get_their_needs_in_order():
    steps = {0: Step(int, (7,)), 1: Step(int, (2,)), 2: Step(operator.sub, (), (0, 1))}
    steps[3] = Step(operator.mul, (), (2, 2))
    with threaded(3) as runner:
        assert runner.run("sum", steps, [3, 0]) == [25, 7]
        assert list(runner.stream("negate", operator.neg, range(30))) == [-k for k in range(30)]


def test_independent_steps_run_at_once():
    barrier = threading.Barrier(2, timeout=30)
    with threaded(2) as runner:
        assert sorted(run_each(runner, "meet", threading.Barrier.wait, [barrier] * 2)) == [0, 1]


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError), threaded(2) as runner:
        run_each(runner, "divide", operator.truediv, range(9), 0)
