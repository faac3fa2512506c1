// Asks the router for its state each second, and draws it. Text from the router only ever becomes text nodes.
"use strict";

const HISTORY_MS = 120_000;
const SOURCES = [
  { id: "dram", title: "DRAM", requests: "dram_hits", bytes: "dram_hit_bytes" },
  { id: "ssd", title: "SSD", requests: "ssd_hits", bytes: "ssd_hit_bytes" },
  { id: "miss", title: "Miss", requests: "misses", bytes: "miss_bytes" },
];

/** @typedef {{from: number, to: number, bits: number[], requests: number[]}} Sample Rates by source, between two uptimes. */
/** @typedef {(read: (page: any) => number | undefined) => number} Rate How fast something grew, each second. */
/** @type {Sample[]} */
let samples = [];
/** @type {any} */
let previous = null;

const byId = (/** @type {string} */ id) => document.getElementById(id);
const sum = (/** @type {number[]} */ values) => values.reduce((all, value) => all + value, 0);
const count = (/** @type {number} */ value) => Math.round(value).toLocaleString("en");
const percent = (/** @type {number} */ share) => (Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : "–");
const bits = (/** @type {number} */ value) => scaled(value, 1000, ["bps", "kbps", "Mbps", "Gbps"]);
const bytes = (/** @type {number} */ value) => scaled(value, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);

/** @param {number} value @param {number} step @param {string[]} units */
function scaled(value, step, units) {
  const power = Math.min(units.length - 1, Math.floor(Math.log(Math.max(value, 1)) / Math.log(step)));
  const number = value / step ** power;
  return `${number < 100 ? Number(number.toPrecision(3)) : Math.round(number)} ${units[power]}`;
}

/** @param {number} ms */
function duration(ms) {
  const [size, unit] = [[86400e3, "d"], [3600e3, "h"], [60e3, "min"]].find(([size]) => ms >= 2 * size) ?? [1e3, "s"];
  return `${Math.floor(ms / size)} ${unit}`;
}

/** Leaves equal text alone, so that a selection survives. @param {Element} element @param {string} text */
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * A title that starts with # is of a column of numbers. A cell may be an alarm, as {bad: text}.
 * @param {string} id @param {string[]} titles @param {any[][]} rows @param {string} [note] Without one, no rows hide it.
 */
function fill(id, titles, rows, note) {
  const section = byId(id);
  const table = section.querySelector("table");
  if (!table.tHead) {
    const head = table.createTHead().insertRow();
    for (const title of titles) {
      const className = title[0] === "#" ? "number" : "";
      head.append(Object.assign(document.createElement("th"), { textContent: title.replace("#", ""), className }));
    }
    table.createTBody();
  }
  const body = table.tBodies[0];
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((values, at) => {
    const row = body.rows[at] ?? body.insertRow();
    values.forEach((value, column) => {
      const cell = row.cells[column] ?? row.insertCell();
      setText(cell, String(value.bad ?? value));
      cell.dataset.title = titles[column].replace("#", "");
      cell.className = value.bad ? "bad" : table.tHead.rows[0].cells[column].className;
    });
  });
  table.hidden = rows.length === 0;
  section.hidden = rows.length === 0 && note === undefined;
  setText(section.lastElementChild, note ?? "");
}

/**
 * Stacked bars, each as wide as its time.
 * @param {string} id @param {(sample: Sample) => number[]} parts @param {number} top @param {(value: number) => string} label
 */
function chart(id, parts, top, label) {
  const canvas = byId(id);
  const [width, height, scale] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
  [canvas.width, canvas.height] = [width * scale, height * scale];
  const pen = canvas.getContext("2d");
  const colour = (/** @type {string} */ name) => getComputedStyle(canvas).getPropertyValue(`--${name}`);
  const [left, upper, lower] = [64, 8, height - 20];
  const now = samples.at(-1)?.to ?? 0;
  const span = Math.min(HISTORY_MS, 30e3 * Math.ceil(Math.max(1, now - (samples[0]?.from ?? 0)) / 30e3));
  const x = (/** @type {number} */ ms) => Math.round(Math.max(left, width - ((now - ms) / span) * (width - left)));
  const y = (/** @type {number} */ value) => lower - (value / top) * (lower - upper);
  pen.scale(scale, scale);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textAlign: "right", textBaseline: "middle" });
  for (const value of [0, top / 2, top]) {
    pen.fillStyle = colour("line");
    pen.fillRect(left, y(value), width - left, 1);
    pen.fillStyle = colour("faint");
    pen.fillText(label(value), left - 6, y(value));
  }
  pen.fillText("now", width, height - 7);
  pen.textAlign = "left";
  pen.fillText(`${span / 1000} s ago`, left, height - 7);
  SOURCES.forEach((source, at) => {
    pen.fillStyle = colour(source.id);
    for (const sample of samples) {
      const [below, above] = [at, at + 1].map((end) => y(sum(parts(sample).slice(0, end))));
      pen.fillRect(x(sample.from), above, x(sample.to) - x(sample.from), below - above);
    }
  });
  const latest = samples.length ? parts(samples.at(-1)) : [0, 0, 0];
  const entry = (/** @type {any} */ source, /** @type {number} */ at) =>
    Object.assign(document.createElement("span"), { className: source.id, textContent: `${source.title} ${label(latest[at])}` });
  byId(`${id}-key`).replaceChildren(...SOURCES.map(entry));
}

function drawCharts() {
  const most = Math.max(1e6, ...samples.map((sample) => sum(sample.bits)));
  const decade = 10 ** Math.floor(Math.log10(most));
  chart("bits", (sample) => sample.bits, decade * [1, 2, 4, 6, 8, 10].find((step) => step * decade >= most), bits);
  chart("split", ({ requests }) => requests.map((part) => part / sum(requests)), 1, percent);
}

/** @param {any} page @param {Rate} rate @param {Sample} sample */
function showSummary({ status, shows_names }, rate, sample) {
  const loads = status.threads.map((_, at) => rate((page) => page.status.threads[at].busy_us) / 1e6);
  const texts = {
    about: `version ${status.version}, up ${duration(status.uptime_ms)}`,
    throughput: bits(sum(sample.bits)),
    requests: `${count(sum(sample.requests))} requests a second`,
    ratio: percent(1 - sample.requests[2] / sum(sample.requests)),
    "ratio-so-far": status.hit_ratio === null ? "no requests yet" : `${percent(status.hit_ratio)} since the start`,
    dram: bytes(status.gauges.dram_bytes),
    "dram-size": `of ${bytes(status.dram_capacity_bytes)}`,
    load: percent(Math.min(1, Math.max(...loads))),
    pending: `${count(status.gauges.pit_entries)} pending Interests`,
    warning: status.is_config_refused
      ? "The latest reload was refused. The log says why."
      : status.needs_restart.map((table) => `Changes to ${table} wait for a restart.`).join(" "),
  };
  for (const [id, text] of Object.entries(texts)) setText(byId(id), text);
  byId("warning").hidden = !texts.warning;
  byId("hidden-names").hidden = shows_names;
}

/** @param {number} shown @param {number} all */
const listNote = (shown, all) => (all === 0 ? "None." : shown < all ? `${count(shown)} of ${count(all)} are shown.` : "");

/** @param {any} page @param {Rate} rate */
function showLinks({ status, faces, routes }, rate) {
  const faceRow = (/** @type {any} */ { id, remote, sent }) => {
    const of = (/** @type {(face: any) => number} */ read) =>
      rate((page) => page.faces.filter((face) => face.id === id).map(read)[0]);
    const [interests, inward, outward] = [(f) => f.received.interests, (f) => f.received.bytes, (f) => f.sent.bytes].map(of);
    return [id, remote, count(interests), bits(8 * inward), bits(8 * outward), bytes(sent.bytes)];
  };
  const faceRows = faces.map(faceRow).sort((a, b) => a[0] - b[0]);
  fill("faces", ["Face", "Address", "#Interests/s", "#In", "#Out", "#Sent in all"], faceRows, listNote(faces.length, status.faces));
  const routeRows = routes.map((route) => [route.prefix || "(hidden)", route.face, route.address, route.cost]);
  fill("routes", ["Prefix", "Face", "Address", "#Cost"], routeRows, listNote(routes.length, status.routes));
  const portRow = (/** @type {any} */ port, /** @type {number} */ at) => {
    const of = (/** @type {string} */ field) => rate((page) => page.status.ports[at]?.[field]);
    const link = port.is_up && !port.fault ? "up" : { bad: port.fault ?? "down" };
    return [port.name, link, bits(8 * of("rx_bytes")), bits(8 * of("tx_bytes")), count(of("rx_missed"))];
  };
  fill("ports", ["Port", "Link", "#In", "#Out", "#Missed/s"], status.ports.map(portRow));
  const health = (/** @type {any} */ member) =>
    member.is_self ? "this router" : !member.is_up ? { bad: "silent" } : member.disagrees ? { bad: "its settings differ" } : "up";
  const memberRows = status.members.map((member, at) => [member.address || at + 1, health(member), percent(member.share)]);
  fill("members", ["Member", "State", "#Owns"], memberRows);
}

/** @param {any} page @param {Rate} rate */
function showDrives({ status }, rate) {
  const row = (/** @type {any} */ drive, /** @type {number} */ at) => {
    const of = (/** @type {string} */ field) => bits(8 * rate((page) => page.status.drives[at]?.[field]));
    const state = drive.fault ? { bad: `out: ${drive.fault}` } : drive.store_was_lost ? { bad: `${drive.state}, made anew` } : drive.state;
    const wear = drive.write_bytes / drive.size_bytes / (status.uptime_ms / 86400e3);
    const wearText = Number.isFinite(wear) ? `${Number(wear.toPrecision(2))} a day` : "–";
    return [drive.path, state, bytes(drive.size_bytes), of("read_bytes"), of("write_bytes"), bytes(drive.write_bytes), wearText, drive.errors];
  };
  const recovery = status.drives.some((drive) => drive.state === "recovering") ? "Recovered so far" : "Recovered at the start";
  const note = `Segments stored: ${count(status.gauges.ssd_segments)}. ${recovery}: ${count(status.counters.ssd_recovered)}.`;
  const titles = ["Drive", "State", "#Size", "#Reading", "#Writing", "#Written", "#Wear", "#Errors"];
  fill("drives", titles, status.drives.map(row), status.drives.length ? note : undefined);
}

/** @param {any} page */
function show(page) {
  const { status } = page;
  if (previous?.status.pid !== status.pid || previous.status.uptime_ms > status.uptime_ms) [previous, samples] = [page, []];
  const [from, to] = [previous.status.uptime_ms, status.uptime_ms];
  /** @type {Rate} */
  const rate = (read) => Math.max(0, (1000 * (read(page) - (read(previous) ?? read(page)))) / Math.max(1, to - from));
  const rates = (/** @type {string} */ kind) => SOURCES.map((source) => rate((page) => page.status.counters[source[kind]]));
  const sample = { from, to, bits: rates("bytes").map((value) => 8 * value), requests: rates("requests") };
  samples = [...samples.filter((earlier) => earlier.to > to - HISTORY_MS), sample];
  showSummary(page, rate, sample);
  drawCharts();
  showLinks(page, rate);
  showDrives(page, rate);
  const dropRow = (/** @type {string[]} */ [name, meaning]) =>
    [name, meaning, count(rate((page) => page.status.drops[name])), count(status.drops[name])];
  fill("drops", ["Reason", "Meaning", "#A second", "#In all"], page.drops.map(dropRow), page.drops.length ? "" : "None.");
  previous = page;
}

async function poll() {
  const page = await fetch("page.json", { signal: AbortSignal.timeout(8000) }).then((reply) => reply.json()).catch(() => null);
  setTimeout(poll, 1000);
  document.body.classList.toggle("lost", !page);
  setText(byId("state"), page ? "live" : "the router is not answering");
  if (page) show(page);
}

addEventListener("resize", drawCharts);
poll();
