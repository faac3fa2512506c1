// `serve NAME FILE` publishes a file until it is killed. `fetch NAME FILE` downloads one.
import { readFileSync, writeFileSync } from "node:fs";
import * as nfd from "@ndn/nfdmgmt";
import { UnixTransport } from "@ndn/node-transport";
import { Name } from "@ndn/packet";
import { BufferChunkSource, discoverVersion, fetch, serveVersioned } from "@ndn/segmented-object";

const [verb, name, file] = process.argv.slice(2);
const face = await UnixTransport.createFace({}, new URL(process.env.NDN_CLIENT_TRANSPORT).pathname);
if (verb === "serve") {
  nfd.enableNfdPrefixReg(face);
  serveVersioned(name, new BufferChunkSource(readFileSync(file)), { announcement: new Name(name) });
} else {
  writeFileSync(file, await fetch(await discoverVersion(new Name(name))));
  process.exit(0);
}
