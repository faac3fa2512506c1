// Makes a chain of keys, writes its anchor to a file, and serves two prefixes through the router at 10.9.0.1: one by
// a signed registration, and one by an announcement.
import { writeFileSync } from "node:fs";
import { produce } from "@ndn/endpoint";
import { Certificate, generateSigningKey } from "@ndn/keychain";
import { enableNfdPrefixReg, PrefixAnn } from "@ndn/nfdmgmt";
import { UdpTransport } from "@ndn/node-transport";
import { Component, Data, ValidityPeriod } from "@ndn/packet";
import { Encoder } from "@ndn/tlv";

async function issue(name, issuer) {
  const [privateKey, publicKey] = await generateSigningKey(name);
  const now = Date.now();
  const validity = new ValidityPeriod(now - 3600000, now + 3600000);
  const options = { validity, issuerId: Component.from("ca"), issuerPrivateKey: issuer ?? privateKey, publicKey };
  const certificate = await Certificate.issue(options);
  return [privateKey.withKeyLocator(certificate.name), certificate];
}

const [root, anchor] = await issue("/ndn");
const [site, siteCertificate] = await issue("/ndn/site", root);
const [signer, certificate] = await issue("/ndn/site/ts", site);
writeFileSync(process.argv[2], Buffer.from(Encoder.encode(anchor.data)).toString("base64"));
console.log("anchor written");
await new Promise((resolve) => process.stdin.once("data", resolve));

const face = await UdpTransport.createFace({}, { host: "10.9.0.1", bind: { address: "10.9.0.2" } });
const chain = [certificate, siteCertificate];
const getCert = async (name) => chain.find((one) => name.isPrefixOf(one.name)) ?? anchor;
enableNfdPrefixReg(face, { signer, PrefixAnn, preloadCertName: certificate.name, preloadFromKeyChain: { getCert } });
const answer = async (interest) => new Data(interest.name, new TextEncoder().encode("ndnts"));
produce("/ndn/site/ts/registered", answer);
const announcement = await PrefixAnn.build({ announced: "/ndn/site/ts/announced", expirationPeriod: 600000, signer });
produce("/ndn/site/ts/announced", answer, { announcement });
