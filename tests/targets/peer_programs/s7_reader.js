// Reads addresses with nodes7, and prints their values as JSON. Arguments: a port on loopback, then the addresses.
const NodeS7 = require("nodes7");

const [port, ...addresses] = process.argv.slice(2);
const client = new NodeS7({ silent: true });
client.initiateConnection({ host: "127.0.0.1", port: Number(port), rack: 0, slot: 1 }, () => {
  client.addItems(addresses);
  client.readAllItems((hasFailed, values) => {
    console.log(JSON.stringify(addresses.map((address) => values[address])));
    process.exit(hasFailed ? 1 : 0);
  });
});
