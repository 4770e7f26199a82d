// A controller on node-opcua's client. It subscribes to the level, and writes valve = 2 * level at each change.
// Arguments: the server's URL, and a folder for its certificates. It ends with its input.
const opcua = require("node-opcua");

async function main(url, folder) {
  const clientCertificateManager = new opcua.OPCUACertificateManager({ rootFolder: folder });
  const client = opcua.OPCUAClient.create({ endpointMustExist: false, clientCertificateManager });
  await client.connect(url);
  const session = await client.createSession();
  const subscription = await session.createSubscription2({ requestedPublishingInterval: 20, publishingEnabled: true });
  const attributeId = opcua.AttributeIds.Value;
  const level = await subscription.monitor({ nodeId: "ns=2;s=level", attributeId }, { samplingInterval: 0 }, 2);
  level.on("changed", (reading) => {
    const value = { value: { dataType: "Double", value: 2 * reading.value.value } };
    session.write({ nodeId: "ns=2;s=valve", attributeId, value });
  });
  process.stdin.on("end", () => process.exit()).resume();
}

main(...process.argv.slice(2));
