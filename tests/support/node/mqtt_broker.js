// Aedes on loopback. The arguments are the folder of its packages, and the port.
const [modules, port] = process.argv.slice(2);
const broker = require(`${modules}/aedes`)();
require("net").createServer({ noDelay: true }, broker.handle).listen(Number(port), "127.0.0.1");
