"""The uses of JAX's private modules. tests/zoo/scaling/test_hosts.py runs them in two processes."""

import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from jax._src import distributed, xla_bridge
from jax._src.lib import _jax

import zoo
from zoo.utils import jax_compat


@pytest.fixture
def backend(monkeypatch):
    """Stands in for JAX's start-up, so that no backend is replaced and no socket is opened."""
    fake = SimpleNamespace(factories=[], config={}, gloo_hosts=[])

    def start():
        fake.factories[0]()
        return "cpu"

    def make_gloo(client, hostname):
        fake.gloo_hosts.append(hostname)

    monkeypatch.setattr(distributed.global_state, "client", object())
    monkeypatch.setattr(jax.config, "update", fake.config.__setitem__)
    monkeypatch.setattr(jax, "default_backend", start)
    monkeypatch.setattr(_jax, "make_gloo_tcp_collectives", make_gloo)
    monkeypatch.setattr(xla_bridge, "make_cpu_client", lambda collectives: object())
    monkeypatch.setattr(
        jax_compat, "register_backend_factory", lambda _, make, **__: fake.factories.append(make)
    )
    return fake


def test_no_other_module_uses_jaxs_private_parts():
    root = Path(zoo.__file__).parents[1]
    paths = [p for name in ("zoo", "kernels", "experiments") for p in (root / name).rglob("*.py")]
    users = [path.name for path in paths if "jax._src" in path.read_text("utf-8")]
    assert users == ["jax_compat.py"]


def test_the_client_has_the_methods_of_the_protocol():
    methods = [name for name in vars(jax_compat.KeyValueStore) if not name.startswith("_")]
    assert len(methods) == 3
    assert all(hasattr(_jax.DistributedRuntimeClient, name) for name in methods)


def test_a_missing_client_is_an_error():
    with pytest.raises(zoo.InputError, match="cannot exchange messages with JAX"):
        jax_compat.get_key_value_store()


def test_gloo_is_given_the_host_and_the_default_one_is_turned_off(backend):
    jax_compat.start_cpu_backend_on("127.0.0.1")
    assert backend.gloo_hosts == ["127.0.0.1"]
    assert backend.config == {"jax_cpu_collectives_implementation": None}


BREAKAGES = {
    "module moved": lambda patch: patch.setitem(sys.modules, "jax._src.lib", None),
    "function removed": lambda patch: patch.delattr(_jax, "make_gloo_tcp_collectives"),
    "no hostname": lambda patch: patch.setattr(_jax, "make_gloo_tcp_collectives", lambda _: None),
    "factory ignored": lambda patch: patch.setattr(jax, "default_backend", lambda: "cpu"),
}


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_a_change_in_jax_stops_training_and_starts_no_other_gloo(backend, breakage):
    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.raises(zoo.InputError, match=r"confined to 127\.0\.0\.1 with JAX .*constraints"),
    ):
        BREAKAGES[breakage](patch)
        jax_compat.start_cpu_backend_on("127.0.0.1")
    assert not backend.gloo_hosts
    assert backend.config == {"jax_cpu_collectives_implementation": None}
