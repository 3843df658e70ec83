"""State-space objects of python-control and scipy.signal. Both are slow to import, hence imported late."""

from typing import Any

from .._checks import Array


def to_control(a: Array, b: Array, c: Array, d: Array, dt: float | None) -> Any:
    """Return a `control.StateSpace` from y[j] to u[i]. Without `dt` it is in continuous time."""
    try:
        import control
    except ImportError as error:
        raise ImportError("to_control() needs python-control: pip install 'qefcontrol[control]'.") from error
    inputs, outputs = [f"y[{j}]" for j in range(d.shape[1])], [f"u[{i}]" for i in range(len(d))]
    return control.ss(a.copy(), b.copy(), c.copy(), d.copy(), dt or 0, inputs=inputs, outputs=outputs)


def to_scipy(a: Array, b: Array, c: Array, d: Array, dt: float | None) -> Any:
    """Return a `scipy.signal.StateSpace`. Without `dt` it is in continuous time."""
    import scipy.signal

    return scipy.signal.StateSpace(a.copy(), b.copy(), c.copy(), d.copy(), **({"dt": dt} if dt else {}))
