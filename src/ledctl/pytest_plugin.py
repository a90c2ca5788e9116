"""The `led` fixture. pytest loads this module in every run, so it imports nothing else."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from ledctl import Led


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("ledctl")
    group.addoption(
        "--ledctl-adapter",
        default="mock",
        metavar="ADAPTER",
        help="adapter for the led fixture; auto for the LED's own (default: mock)",
    )
    group.addoption(
        "--ledctl-led",
        default="zled7012",
        metavar="NAME",
        help="chip, or name in ledctl.toml, for tests with no ledctl mark (default: zled7012)",
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "ledctl(led, **options): what the led fixture opens")


@pytest.fixture
def led(request: pytest.FixtureRequest) -> Iterator["Led"]:
    """A LED that is turned off after the test. On the mock, each test gets a new board."""
    import ledctl

    mark = request.node.get_closest_marker("ledctl")
    options = dict(mark.kwargs) if mark else {}
    name = mark.args[0] if mark and mark.args else request.config.getoption("ledctl_led")
    adapter = request.config.getoption("ledctl_adapter")
    with pytest.MonkeyPatch.context() as patch:
        if adapter.lower().startswith("mock"):
            folder = request.getfixturevalue("tmp_path_factory").mktemp("ledctl")
            patch.setenv("LEDCTL_STATE_DIR", str(folder))
        with ledctl.open(name, None if adapter == "auto" else adapter, **options) as opened:
            yield opened
            opened.off()
