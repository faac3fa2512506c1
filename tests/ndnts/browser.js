// In a browser: fetches /file over the WebSocket that the address names, and reports its size and hash.
import { discoverVersion, fetch as fetchObject } from "@ndn/segmented-object";
import { Name } from "@ndn/packet";
import { WsTransport } from "@ndn/ws-transport";

async function download() {
  await WsTransport.createFace({}, location.hash.slice(1));
  const bytes = await fetchObject(await discoverVersion(new Name("/file")));
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  return `${bytes.length} ${Array.from(digest, (byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

download().catch(String).then((body) => fetch("/result", { method: "POST", body }));
