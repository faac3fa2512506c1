// Serves an object through the router's Unix socket and fetches it through the given transport.
import { randomBytes } from "node:crypto";
import { Forwarder } from "@ndn/fw";
import * as nfd from "@ndn/nfdmgmt";
import { TcpTransport, UdpTransport, UnixTransport } from "@ndn/node-transport";
import { AltUri } from "@ndn/naming-convention2";
import { BufferChunkSource, discoverVersion, fetch, serveVersioned } from "@ndn/segmented-object";
import { Name } from "@ndn/packet";

const [socket, uri] = process.argv.slice(2);
const { protocol, hostname: host, port, pathname } = new URL(uri);

const producer = Forwarder.create();
nfd.enableNfdPrefixReg(await UnixTransport.createFace({ fw: producer }, socket));
const content = randomBytes(500000);
serveVersioned("/ts", new BufferChunkSource(content, { chunkSize: 8000 }), { pOpts: { fw: producer }, announcement: new Name("/ts") });

const manager = { cOpts: { fw: producer }, prefix: nfd.localhostPrefix };
let routes = [];
while (routes.length === 0) {
  routes = (await nfd.list(nfd.RibEntry, manager)).filter(({ name }) => !name.equals(nfd.localhostPrefix));
}

const fw = Forwarder.create();
const address = { host, port: Number(port) };
await {
  "unix:": () => UnixTransport.createFace({ fw }, pathname),
  "tcp4:": () => TcpTransport.createFace({ fw }, address),
  "udp4:": () => UdpTransport.createFace({ fw }, { ...address, bind: { address: host } }),
}[protocol]();
const copy = await fetch(await discoverVersion(new Name("/ts"), { cOpts: { fw } }), { fw });
console.log(`fetched ${copy.length} bytes, identical: ${content.equals(copy)}`);
console.log(`route ${AltUri.ofName(routes[0].name)} origin ${routes[0].route[0].origin}`);

for (const dataset of [nfd.GeneralStatus, nfd.FaceStatus, nfd.ChannelStatus, nfd.CsInfo, nfd.StrategyChoice]) {
  await nfd.list(dataset, manager);
}
console.log("datasets read");
process.exit(0);
