import operator
import threading
import time

import pytest

from streamnngp.runtime.runners import Task, idle_threads, run_each, threaded


def test_steps_get_their_needs_in_order():
    steps = {0: Task(int, (7,)), 1: Task(int, (2,)), 2: Task(operator.sub, (), (0, 1))}
    steps[3] = Task(operator.mul, (), (2, 2))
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


def test_idle_threads_join_in_a_steps_own_graph():
    barrier = threading.Barrier(3, timeout=30)

    def outer(_):
        return sorted(run_each(idle_threads(), "meet", threading.Barrier.wait, [barrier] * 3))

    with threaded(3) as runner:
        assert run_each(runner, "outer", outer, [0]) == [[0, 1, 2]]


@pytest.mark.parametrize(("at_once", "most"), [(9, 3), (2, 2)])
def test_graphs_within_graphs_finish_and_keep_to_the_threads(at_once, most):
    lock, running, peaks = threading.Lock(), set(), []

    def outer(number):
        with lock:
            running.add(number)
            peaks.append(len(running))
        time.sleep(0.02)
        inner = run_each(idle_threads(), "negate", operator.neg, range(number))
        total = sum(idle_threads().stream("negate", operator.neg, inner))
        running.remove(number)
        return total

    with threaded(3) as runner:
        found = run_each(runner.limited(at_once), "outer", outer, range(12))
    assert found == [sum(range(number)) for number in range(12)]
    assert max(peaks) == most


def test_no_task_is_still_running_when_an_error_is_raised():
    started, finished = threading.Event(), []

    def task(fails):
        if fails:
            started.wait(30)
            raise ValueError("failed")
        started.set()
        time.sleep(0.2)
        finished.append(True)

    with threaded(2) as runner:
        with pytest.raises(ValueError, match="failed"):
            run_each(runner, "task", task, [True, False])
        assert finished
