"""The process of tests.support.servers.opcua_server."""

import asyncio
import logging
from datetime import UTC, datetime

import numpy as np
from asyncua import Server, ua
from asyncua.common.connection import TransportLimits
from asyncua.crypto.permission_rules import User, UserRole

from tests.support.servers.remote import serve


class Users:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) in ((None, None), ("logger", "sésame")) else None


def variant(value, kind=None):
    if isinstance(value, np.ndarray | np.generic):
        names = {"float64": "Double", "float32": "Float", "uint64": "UInt64", "int16": "Int16", "bool": "Boolean"}
        value, kind = value.tolist(), names[value.dtype.name]
    return ua.Variant(value, kind and ua.VariantType[kind])


class Plant:
    async def start(self, endpoint, keys, nodes, namespaces, queue_size, message_bytes):
        self.server = server = Server(user_manager=Users())
        await server.init()
        server.set_endpoint(endpoint)
        if keys:
            await server.load_certificate(keys / "server.crt", "pem")
            await server.load_private_key(keys / "server.key", format="pem")
        else:
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if queue_size:
            server.iserver.max_monitored_item_queue_size = queue_size
        if message_bytes:
            server.limits = TransportLimits(8192, 8192, message_bytes // 8192, message_bytes)
        for uri in namespaces:
            await server.register_namespace(uri)
        for address, node in nodes.items():
            await self.create(address, *node)
        await server.start()

    async def create(self, address, value, kind, properties):
        # The server cannot guess the type of a structure that it does not know.
        type_ = ua.NodeId(ua.ObjectIds.Structure) if isinstance(value, ua.ExtensionObject) else None
        node = await self.server.nodes.objects.add_variable(address, "2:Node", variant(value, kind), datatype=type_)
        for name, content in properties.items():
            await node.add_property(f"{address}.{name}", f"0:{name}", content)
        await self.write([address], [variant(value, kind)])

    async def delete(self, address):
        await self.server.delete_nodes([self.server.get_node(address)])

    async def write_silently(self, address, value):
        attribute = self.server.iserver.aspace[ua.NodeId.from_string(address)].attributes[ua.AttributeIds.Value]
        attribute.value = ua.DataValue(variant(value), SourceTimestamp=datetime.now(UTC))

    async def write(self, addresses, values, status=0, time="now"):
        node_ids = [ua.NodeId.from_string(address) for address in addresses]
        for value in values:
            for node_id in node_ids:
                stamp = datetime.now(UTC) if time == "now" else time
                content = value if isinstance(value, ua.Variant) else variant(value)
                await self.server.write_attribute_value(node_id, ua.DataValue(content, ua.StatusCode(status), stamp))


async def main():
    plant, loop = Plant(), asyncio.get_running_loop()

    def call(method, *arguments, **keywords):
        return asyncio.run_coroutine_threadsafe(getattr(plant, method)(*arguments, **keywords), loop).result()

    await asyncio.to_thread(serve, call)


if __name__ == "__main__":
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    asyncio.run(main())
