"""A public name has a path in pickles that never moves, and `inspect` still finds its source."""

import inspect
import io
import pickle

import pytest

import jaxfrac as jf


class OwnMethod(jf.BDF2):
    pass


def test_pickles_name_only_the_permanent_modules():
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    values = [getattr(jf, name) for name in jf.__all__]
    values += [jf.BDF2(3), jf.Secant(), jf.Dirichlet(1.0), jf.Status.SUCCESS]
    assert Recorder(io.BytesIO(pickle.dumps(values))).load() == values
    assert named == {"jaxfrac", "jaxfrac._pickles"}


def test_a_subclass_is_pickled_as_itself():
    assert type(pickle.loads(pickle.dumps(OwnMethod(3)))) is OwnMethod


@pytest.mark.parametrize("name", ["BDF2", "Adaptive", "Dirichlet", "Solution", "Status"])
def test_the_source_of_a_class(name):
    assert f"class {name}(" in inspect.getsource(getattr(jf, name))


def test_no_source_is_better_than_a_wrong_one():
    with pytest.raises(OSError, match=r"source|class definition"):
        inspect.getsource(jf.ConvergenceError)
