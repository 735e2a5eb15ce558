import socket
from types import SimpleNamespace

import psutil
import pytest

from gapless_common.resources.source import SourceSpec
from gapless_worker.sources.epics.addresses import SearchPlan, broadcast_hosts, port_variable

VARIABLES = {"EPICS_CA_ADDR_LIST": " ioc-1.lab\tioc-2:7 ", "EPICS_CA_NAME_SERVERS": "gateway"}


def plan(environment, **spec):
    return SearchPlan.of(SourceSpec(protocol="ca", **spec), environment, "EPICS_CA", 5064, 5064)


def test_the_variables_apply_only_where_the_subscription_names_no_address():
    assert plan(VARIABLES) == SearchPlan([("ioc-1.lab", 5064), ("ioc-2", 7)], [("gateway", 5064)], 5064)
    assert plan(VARIABLES, endpoint="a a:5064 b:9") == SearchPlan([("a", 5064), ("b", 9)], [], None)
    assert plan(VARIABLES, nameServers=["c:1"]) == SearchPlan([], [("c", 1)], None)


@pytest.mark.parametrize(("automatic", "port"), [("NO", None), ("no", None), ("YES", 5064), ("", 5064)])
def test_broadcasts_can_be_turned_off(automatic, port):
    assert plan(VARIABLES | {"EPICS_CA_AUTO_ADDR_LIST": automatic}).broadcast_port == port


@pytest.mark.parametrize("endpoint", ["a:0", "a:70000", "a:b", "a:", "a,b", "ca://a", "[::1]:5064", "1.2.3", "a..b"])
def test_a_bad_address_is_refused(endpoint):
    with pytest.raises(ValueError, match=r"endpoint: .* is not"):
        plan({}, endpoint=endpoint)


def test_bad_variables_are_named():
    with pytest.raises(ValueError, match="nowhere to search: EPICS_CA_AUTO_ADDR_LIST is NO"):
        plan({"EPICS_CA_AUTO_ADDR_LIST": "NO"})
    with pytest.raises(ValueError, match="EPICS_CA_SERVER_PORT: 'x' is not a port"):
        port_variable({"EPICS_CA_SERVER_PORT": "x"}, "EPICS_CA_SERVER_PORT", 5064)


def test_the_reason_says_where_was_searched():
    assert plan(VARIABLES).not_found({("gateway", 5064): "refused"}) == (
        "not found: searched ioc-1.lab:5064, ioc-2:7, the name server gateway:5064 (refused), "
        "the worker's own networks (by broadcast to port 5064)"
    )


def test_broadcasts_go_to_each_interface_that_is_up_or_else_to_loopback(monkeypatch):
    def entry(address, netmask, family=socket.AF_INET):
        return SimpleNamespace(family=family, address=address, netmask=netmask, ptp=None)

    interfaces = {
        "lo": [entry("127.0.0.1", "255.0.0.0")],
        "eth0": [entry("192.0.2.7", "255.255.255.128"), entry("fe80::1", "ffff::", socket.AF_INET6)],
        "eth1": [entry("198.51.100.7", "255.255.255.0")],
    }
    states = {name: SimpleNamespace(isup=name != "eth1") for name in interfaces}
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: interfaces)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: states)
    assert broadcast_hosts() == ["192.0.2.127"]
    states["eth0"].isup = False
    assert broadcast_hosts() == ["127.0.0.1"]
