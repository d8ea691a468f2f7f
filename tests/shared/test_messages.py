import inspect
import pickle

import pytest
from typer.main import get_command

from em_coordinator.cli.main import app
from em_shared.errors import InputError
from em_shared.messages import (
    Message,
    Setting,
    Term,
    component,
    from_spellings,
    in_python,
    joined,
    recovered,
    spellings,
)
from em_worker.main import app as worker_app
from multinode_em import FiniteMixture, MixtureClustering, read_table

INNER = Message("{max_iter} is {:,} in component {}", 5000, component(0))
MESSAGE = Message(
    "{}: {!r}. Try {}{}.", INNER, "{-g}", Setting.COVARIANCE.at("diag"), Term("", "!")
)
AS_FLAGS = "--max-iter is 5,000 in component 1: '{-g}'. Try --covariance diag."
AS_PARAMETERS = "max_iter is 5,000 in component 0: '{-g}'. Try covariance_type='diag'!."


@pytest.mark.parametrize(
    "carried",
    [
        lambda message: message,
        lambda message: joined("", ["", message]),
        lambda message: pickle.loads(pickle.dumps(InputError(message))).message,
        lambda message: from_spellings(spellings(message)),
    ],
    ids=["itself", "joined", "through Dask", "through the service"],
)
def test_a_message_has_both_wordings_and_its_settings(carried):
    message = carried(MESSAGE)
    assert (message, in_python(message)) == (AS_FLAGS, AS_PARAMETERS)
    assert message.settings == (Setting.MAX_ITER, Setting.COVARIANCE)


def test_an_error_speaks_for_its_front_end():
    error = InputError(MESSAGE)
    assert (str(error), error.settings) == (AS_FLAGS, MESSAGE.settings)
    error.is_in_python = True
    assert str(error) == AS_PARAMETERS


def test_the_users_own_text_is_never_reworded():
    assert in_python(Message("{} needs {seed}.", "-g component 1")) == (
        "-g component 1 needs random_state."
    )


def test_stored_text_gets_its_settings_back_and_leaves_names_alone():
    text = "The tails of components 1, 2 and 12 in '--tol' are light. Raise --max-iter or -g."
    assert recovered(text) == text
    assert in_python(recovered(text)) == (
        "The tails of components 0, 1 and 11 in '--tol' are light. Raise max_iter or n_components."
    )


def test_every_setting_names_a_real_flag_and_a_real_parameter():
    commands = [*get_command(app).commands.values(), get_command(worker_app)]
    flags = {flag for command in commands for option in command.params for flag in option.opts}
    methods = FiniteMixture.fit, FiniteMixture.assign, FiniteMixture.intervals
    functions = FiniteMixture, *methods, read_table
    parameters = {name for each in functions for name in inspect.signature(each).parameters}
    assert {setting.command for setting in Setting} <= flags
    parameters |= set(MixtureClustering().get_params())
    assert {each.python for each in Setting if each.python != each.command} <= parameters
