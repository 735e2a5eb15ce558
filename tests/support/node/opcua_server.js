// The process of tests.support.servers.opcua_node_server. Each line of input is a call, and is answered on descriptor argv[2].
"use strict";

// node-opcua looks up the machine's name, which could ask a name server.
require("os").hostname = () => "localhost";

const fs = require("fs");
const readline = require("readline");
const ua = require("node-opcua");

let server;
let namespace;
const sockets = [];

// Numbers come as text, since JSON has no NaN, infinity or negative zero.
function variant({ type, value }) {
  if (Array.isArray(value)) {
    return { dataType: type, arrayType: ua.VariantArrayType.Array, value: Float64Array.from(value, Number) };
  }
  return { dataType: type, value: type === "Double" ? Number(value) : value };
}

const find = (address) => server.engine.addressSpace.findNode(address);

const calls = {
  async start(port, folder, uri, nodes) {
    const trust = (name) => new ua.OPCUACertificateManager({ rootFolder: `${folder}/${name}` });
    server = new ua.OPCUAServer({
      host: "127.0.0.1",
      hostname: "127.0.0.1",
      port,
      resourcePath: "/plant",
      securityModes: [ua.MessageSecurityMode.None],
      securityPolicies: [ua.SecurityPolicy.None],
      serverInfo: { applicationUri: "urn:test:server" },
      certificateFile: `${folder}/server.crt`,
      privateKeyFile: `${folder}/server.key`,
      serverCertificateManager: trust("servers"),
      userCertificateManager: trust("users"),
    });
    await server.initialize();
    namespace = server.engine.addressSpace.registerNamespace(uri);
    for (const [address, content] of Object.entries(nodes)) calls.create(address, content);
    await server.start();
    server.endpoints[0]._server.on("connection", (socket) => sockets.push(socket));
  },

  create(address, content) {
    const node = namespace.addVariable({
      nodeId: address,
      browseName: "Node",
      dataType: content.type,
      valueRank: Array.isArray(content.value) ? 1 : -1,
      minimumSamplingInterval: 0,
    });
    node.setValueFromSource(variant(content));
  },

  replace(address, content) {
    namespace.deleteNode(find(address));
    calls.create(address, content);
  },

  write(addresses, contents, milliseconds) {
    for (const content of contents) {
      const time = milliseconds === null ? new Date() : new Date(milliseconds);
      for (const address of addresses) find(address).setValueFromSource(variant(content), ua.StatusCodes.Good, time);
    }
  },

  writeSilently(address, content) {
    const node = find(address);
    node.emit = () => false;
    calls.write([address], [content], null);
    delete node.emit;
  },

  setUnits(address, text) {
    const node = find(address);
    const value = { dataType: "ExtensionObject", value: ua.makeEUInformation("CEL", text, "") };
    const browseName = { name: "EngineeringUnits", namespaceIndex: 0 };
    namespace.addVariable({ propertyOf: node, browseName, dataType: "EUInformation" }).setValueFromSource(value);
    node.handle_semantic_changed();
  },

  breakLinks() {
    for (const socket of sockets) socket.destroy();
  },

  // For subscriptions that are made from now on.
  setPageSize(updates) {
    ua.Subscription.maxNotificationPerPublishHighLimit = updates;
  },
};

async function main() {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, ...parameters] = JSON.parse(line);
    let failure = "";
    try {
      await calls[name](...parameters);
    } catch (error) {
      failure = error.stack;
    }
    fs.writeSync(Number(process.argv[2]), JSON.stringify(failure) + "\n");
  }
  process.exit();
}

main();
