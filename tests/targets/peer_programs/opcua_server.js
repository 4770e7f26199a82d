// A PLC on node-opcua's server, with valve = 2 * (setpoint - temperature). It takes encrypted sessions with a password.
// Arguments: a port, and a folder for its certificates. It prints its certificate's path, and ends with its input.
const { X509Certificate } = require("crypto");
const { readFileSync } = require("fs");
const opcua = require("node-opcua");

async function main(port, folder) {
  const server = new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    securityModes: [opcua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: [opcua.SecurityPolicy.Basic256Sha256, opcua.SecurityPolicy.Aes256_Sha256_RsaPss],
    allowAnonymous: false,
    userManager: { isValidUser: (user, password) => user === "operator" && password === process.env.PEER_PASSWORD },
    serverCertificateManager: new opcua.OPCUACertificateManager({ rootFolder: `${folder}/server` }),
    userCertificateManager: new opcua.OPCUACertificateManager({ rootFolder: `${folder}/users` }),
  });
  await server.initialize();
  const rig = new X509Certificate(readFileSync(`${folder}/rig.pem`));
  await server.serverCertificateManager.trustCertificate(rig.raw);

  const addressSpace = server.engine.addressSpace;
  const namespace = addressSpace.registerNamespace("urn:plc");
  const types = { Setpoint: "Float", Temperature: "Int16", Valve: "Double", Request: "UInt16", Done: "UInt16" };
  const values = { Setpoint: 0, Temperature: 0, Valve: 0, Request: 0, Done: 0 };
  for (const [name, dataType] of Object.entries(types)) {
    const get = () => new opcua.Variant({ dataType, value: values[name] });
    const set = (variant) => {
      values[name] = variant.value;
      if (name === "Request") {
        values.Valve = 2 * (values.Setpoint - values.Temperature / 100);
        values.Done = values.Request;
      }
      return opcua.StatusCodes.Good;
    };
    const place = { organizedBy: addressSpace.rootFolder.objects, nodeId: `s=${name}`, browseName: name };
    namespace.addVariable({ ...place, dataType, minimumSamplingInterval: 10, value: { get, set } });
  }
  await server.start();
  console.log(`ready ${server.certificateFile}`);
  process.stdin.on("end", () => process.exit()).resume();
}

main(...process.argv.slice(2));
